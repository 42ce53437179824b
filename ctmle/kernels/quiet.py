"""Hiding a library's warnings. Whoever does so must read the fit's status instead."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, cast


@contextmanager
def silenced(library: str) -> Iterator[None]:
    """Hide the warnings raised inside ``library`` while a throw-away fit runs.

    ``warnings.catch_warnings`` swaps the whole filter list, which is unsafe among threads.
    Adding and removing one entry is safe.
    """
    entry = ("ignore", None, Warning, re.compile(rf"{library}(\.|$)"), 0)
    filters = cast(list[Any], warnings.filters)
    filters.insert(0, entry)
    try:
        yield
    finally:
        with suppress(ValueError):
            filters.remove(entry)
