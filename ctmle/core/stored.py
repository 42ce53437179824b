"""Values that a result's pickle holds. It names their kinds, so their modules are free to move."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any

_KINDS: dict[str, type] = {}
UPGRADES: dict[str, Callable[[dict[str, Any]], Any]] = {}
"""What makes today's value of an earlier release's fields, where its class has changed or gone."""


@dataclass(frozen=True, eq=False)
class Stored:
    """A subclass must keep its name and its fields. A new field needs a default."""

    def __init_subclass__(cls) -> None:
        _KINDS[cls.__name__] = cls

    def __reduce__(self) -> tuple[Any, ...]:
        values = {each.name: getattr(self, each.name) for each in fields(self)}
        return restore, (type(self).__name__, values)


def restore(kind: str, values: dict[str, Any]) -> Any:
    """Pickles name this function, so it must not move."""
    return UPGRADES[kind](values) if kind in UPGRADES else made(kind, **values)


def made(name: str, /, **values: Any) -> Any:
    """A stored value, by its class's name."""
    return _KINDS[name](**values)
