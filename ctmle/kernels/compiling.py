"""The Numba settings that every kernel shares."""

from collections.abc import Callable
from typing import Any

import numba

# Reordered sums and fused multiply-adds let loops use SIMD. NaN and infinity keep their meaning.
_OPTIONS: dict[str, Any] = {
    "fastmath": {"contract", "reassoc", "nsz"},
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
}
_NOT_FOR_PYTHON: dict[str, Any] = {"no_cpython_wrapper": True}


def helper(function: Callable[..., Any]) -> Any:
    """Compile a function that only other kernels call."""
    return numba.njit(**_OPTIONS, **_NOT_FOR_PYTHON)(function)


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function that Python calls, and keep the machine code on disk."""
    try:
        return numba.njit(cache=True, nogil=True, **_OPTIONS)(function)
    except RuntimeError:  # No directory is writable, so each process compiles for itself.
        return numba.njit(nogil=True, **_OPTIONS)(function)
