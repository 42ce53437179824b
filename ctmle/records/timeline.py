"""The order in time of the nodes of a wide file."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ctmle.core import checks
from ctmle.core.errors import InputError, listing
from ctmle.kernels.arrays import Array


def _numbers(names: Sequence[str]) -> list[list[int]]:
    return [[int(each) for each in re.findall(r"\d+", name)] for name in names]


def _is_numbered(names: Sequence[str]) -> bool:
    """Whether the numbers in the ``names`` rise."""
    numbers = _numbers(names)
    return all(first < second for first, second in zip(numbers, numbers[1:], strict=False))


def _refuse_the_alphabet(role: str, names: Sequence[str]) -> None:
    """Sorted as text, A10 comes before A2."""
    is_alike = len({re.sub(r"\d+", "0", name) for name in names}) == 1
    if is_alike and list(names) == sorted(names) and not _is_numbered(names):
        raise InputError(
            f"{role} is in alphabetical order ({listing(names)}), which is not that of its "
            "numbers. List the columns in the order of time."
        )


@dataclass(frozen=True)
class Timeline:
    """Where each node stands in time. In ltmle's files that is the order of the columns."""

    places: Mapping[str, float]
    treatments: Sequence[str]
    is_the_files: bool

    @classmethod
    def of(cls, frame: pd.DataFrame, A: list[str], C: list[str], Y: list[str]) -> "Timeline":
        """Columns that are grouped by kind stand for a treatment, a loss and an outcome in turn."""
        places = {name: float(j) for j, name in enumerate(frame.columns)}
        lists = {"Anodes": A, "Cnodes": C, "Ynodes": Y}
        for role, names in lists.items():
            _refuse_the_alphabet(role, names)
        in_turn = [each for each in (A, C, Y) if len(each) == len(A) > 1]
        spans = sorted((places[each[0]], places[each[-1]]) for each in in_turn)
        is_grouped = len(spans) > 1 and all(
            a[1] < b[0] for a, b in zip(spans, spans[1:], strict=False)
        )
        unsorted = [
            role for role, own in lists.items() if own != sorted(own, key=places.__getitem__)
        ]
        for role in (role for role in unsorted if not _is_numbered(lists[role])):
            raise InputError(
                f"{role} is not in the order of the data's columns ({listing(lists[role])}). As in "
                "ltmle, put both in the order of time."
            )
        if not unsorted and not is_grouped and places[Y[-1]] > places[A[-1]]:
            return cls(places, A, True)
        if len(C) not in (0, len(A)) or len(Y) not in (1, len(A)):
            raise InputError(
                "The nodes' columns are not in the order of time. Put them so, as ltmle needs, or "
                "give a Cnode and a Ynode for each Anode."
            )
        nodes = ((A, 0.25), (C, 0.5), (Y, 0.75))
        places = {k: len(A) - len(own) + t + at for own, at in nodes for t, k in enumerate(own)}
        return cls(places, A, False)

    def treatments_before(self, name: str) -> int:
        return sum(self.places[each] < self.places[name] for each in self.treatments)

    def by_period(self, key: str, given: Any) -> list[str | None]:
        """A covariate's column in each period: the one that comes before its treatment."""
        names, length = checks.one_or_several(given), len(self.treatments)
        if not self.is_the_files or self._is_grouped(names):
            if len(names) != length:
                raise InputError(
                    f"Lnodes[{key!r}] has {len(names)} columns for {length} Anodes. Give one for "
                    "each, or None where it was not measured."
                )
            _refuse_the_alphabet(f"Lnodes[{key!r}]", [name for name in names if name])
            return names
        found: list[str | None] = [None] * length
        for name in filter(None, names):
            if (period := self.treatments_before(name)) == length or found[period]:
                raise InputError(
                    f"Lnodes[{key!r}] has {name!r}, which is not the only one before some Anode. "
                    "Within a period the covariates come first: leave out any that follows the "
                    "last treatment, and give each measurement a name of its own."
                )
            found[period] = name
        return found

    def outcomes(self, names: list[str]) -> list[str | None]:
        """The Ynode of each period: the one that comes after its treatment."""
        found: list[str | None] = [None] * len(self.treatments)
        for name in names:
            if (period := self.treatments_before(name) - 1) < 0 or found[period]:
                raise InputError(
                    f"The Ynode {name!r} must follow an Anode of its own. Add one, or leave it out."
                )
            found[period] = name
        return found

    def starts(self, covariates: Mapping[str, list[str | None]]) -> Array:
        """The place of each period's first node: a covariate, or else its treatment."""
        starts = np.array([self.places[name] for name in self.treatments])
        for own in covariates.values() if self.is_the_files else ():
            for period, name in enumerate(own):
                if name and self.treatments_before(name) == period:
                    starts[period] = min(starts[period], self.places[name])
        starts[0] = -np.inf
        return starts

    def _is_grouped(self, names: list[str | None]) -> bool:
        return len(names) > 1 and len({self.treatments_before(k) for k in names if k}) == 1 < sum(
            map(bool, names)
        )
