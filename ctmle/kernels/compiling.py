"""The Numba settings that every kernel shares."""

from collections.abc import Callable
from typing import Any

import numba
from numba.extending import overload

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


def by_storage(for_dense: Callable[..., Any], for_sparse: Callable[..., Any]) -> Any:
    """One helper for two kinds of first argument: an array, or a sparse matrix's three arrays.

    The compiler takes the one that it meets, so dense data never wait for the sparse code.
    """

    def either(*arguments: Any) -> Any:
        raise NotImplementedError("Only kernels call this.")

    def choose(*types: Any) -> Callable[..., Any]:
        return for_dense if isinstance(types[0], numba.types.Array) else for_sparse

    options: Any = _OPTIONS | _NOT_FOR_PYTHON
    overload(either, jit_options=options, strict=False)(choose)
    return either
