"""The package's one error class and one warning category."""

import difflib
import os
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType

from numpy.linalg import LinAlgError

from ctmle.core.cautions import Caution, Code

_NOT_THE_CALLER = (
    os.path.dirname(os.path.dirname(__file__)) + os.sep,
    contextmanager.__code__.co_filename,
)
_gathered: ContextVar[list[Caution] | None] = ContextVar("gathered", default=None)
_recorded: ContextVar[tuple[list[Caution], list[Caution] | None] | None] = ContextVar(
    "recorded", default=None
)


class InputError(ValueError):
    """An argument, formula or column cannot be used. The message says which, and the fix."""


class CTMLEWarning(UserWarning):
    """The category of every warning that ctmle gives. Its ``code`` names its kind."""

    code = Code.OTHER.name


def caller() -> tuple[FrameType, int]:
    """The innermost frame outside this package, and its distance from the function that asks."""
    frame, depth = sys._getframe(1), 0
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_NOT_THE_CALLER):
        frame, depth = frame.f_back, depth + 1
    return frame, depth


def warn(code: Code, message: str) -> None:
    """Warn, pointing at the user's line."""
    messages = _gathered.get()
    if (record := _recorded.get()) and record[1] is messages:
        record[0].append(Caution(code, message))
    if messages is None:
        warning = CTMLEWarning(message)
        warning.code = code.name
        warnings.warn(warning, stacklevel=caller()[1] + 1)
    else:
        messages.append(Caution(code, message))


@contextmanager
def gathered() -> Iterator[list[Caution]]:
    """Collect our warnings in a list instead of giving them."""
    messages: list[Caution] = []
    token = _gathered.set(messages)
    try:
        yield messages
    finally:
        _gathered.reset(token)


@contextmanager
def recorded() -> Iterator[list[Caution]]:
    """List the warnings that leave the work inside, and let them go on their way."""
    messages: list[Caution] = []
    token = _recorded.set((messages, _gathered.get()))
    try:
        yield messages
    finally:
        _recorded.reset(token)


@contextmanager
def one_analysis() -> Iterator[None]:
    """Give each different warning once, at the end, and a solver's failure as our own error."""
    try:
        with gathered() as messages:
            yield
    except LinAlgError as error:
        raise InputError(str(error)) from error
    finally:
        for caution in dict.fromkeys(messages):
            warn(*caution)


def warn_unused(reason: str, **arguments: object) -> None:
    """Warn of arguments that were given but play no part. R accepts these, so scripts have them."""
    given = [name for name, value in arguments.items() if value is not None and value is not False]
    if given:
        verb = "is" if len(given) == 1 else "are"
        warn(Code.UNUSED, f"{' and '.join(given)} {verb} unused: {reason}.")


def listing(values: Iterable[object], limit: int = 6) -> str:
    """The first few values, for a message."""
    items = [repr(getattr(value, "item", lambda v=value: v)()) for value in values]
    return ", ".join(items[:limit]) + (", ..." if len(items) > limit else "")


def suggestion(name: str, known: Iterable[str], likeness: float = 0.5) -> str:
    """A sentence that offers the known name nearest to ``name``, or lists the known ones.

    The two names must have this ``likeness``, from 0 to 1.
    """
    by_lower_case = {candidate.lower(): candidate for candidate in known}
    nearest = difflib.get_close_matches(name.lower(), by_lower_case, n=1, cutoff=likeness)
    if nearest:
        return f"Did you mean {by_lower_case[nearest[0]]!r}?"
    return f"Choose from {listing(by_lower_case.values(), 12)}."
