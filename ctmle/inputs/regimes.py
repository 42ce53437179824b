"""Reading ``regimes``: the treatment that each would give in every row."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ctmle.core.cautions import Code
from ctmle.core.errors import InputError, listing, warn
from ctmle.formula.algebra import Terms
from ctmle.formula.columns import equals
from ctmle.formula.evaluation import Evaluator
from ctmle.formula.own_rows import check_own_rows
from ctmle.formula.syntax import Node, parse_one_sided
from ctmle.formula.values import gaps, is_text
from ctmle.inputs.treatment import Treatment
from ctmle.kernels.arrays import Array

MOST_REGIMES = 50
_BY_DEFAULT = {"never": 0, "always": 1}


@dataclass(frozen=True)
class Regime:
    """A treatment for each period, or a ``rule``."""

    name: str
    by_period: Array | None = None
    rule: Node | None = None

    @property
    def argument(self) -> str:
        return f"The regime {self.name!r}"

    def described(self, treatment: Treatment) -> str:
        name, levels = treatment.name, treatment.levels
        if self.by_period is None:
            return f"{name} = {levels[1]} when {self.rule and self.rule.text}"
        own = [str(levels[each]) for each in self.by_period.astype(int)]
        if len(set(own)) == 1:
            return f"{name} = {own[0]} in every period"
        return f"{name} = {', '.join(own)} in turn"

    def assigned(self, treatment: Treatment, evaluate: Evaluator) -> Array:
        """(N). Before the first period no one was treated, and nothing else is known. A rule that
        needs to know does not treat."""
        assert evaluate.past is not None
        if self.rule is None:
            return np.asarray(self.by_period)[evaluate.past.period]
        given = np.zeros(len(treatment.codes), dtype=bool)
        past = replace(evaluate.past, stands_in=False)
        evaluate = replace(evaluate, past=past)
        check_own_rows(self.argument, [self.rule], evaluate)
        # Each pass settles one more period of the regime's own past.
        for _ in range(past.period[-1] + 1) if treatment.name in self.rule.names() else range(1):
            value = treatment.setting(evaluate, given)(self.rule)
            given, before = self._as_treatment(value, treatment), given
            if np.array_equal(given, before):
                break
        return given

    def _as_treatment(self, value: Any, treatment: Treatment) -> Array:
        n = len(treatment.codes)
        if np.shape(value) not in ((), (n,)):
            raise InputError(f"{self.argument} must give one value for each row.")
        column, absent = pd.Series(value, range(n)), np.broadcast_to(gaps(value), n)
        for levels in ((0, 1), treatment.levels):
            control, treated = (equals(column, each) for each in levels)
            if (control | treated | absent).all():
                return treated
        raise InputError(
            f"{self.argument} gives values such as {listing(column[~absent].unique(), 3)}. It must "
            "be true or false in each row, as is '~ ldl > 130'."
        )


def _is_rule(given: Any) -> bool:
    return isinstance(given, str) and "~" in given


def _values(given: Any) -> list[Any]:
    is_list = isinstance(given, list | tuple | range) or np.ndim(given) == 1
    return list(given) if is_list else [given]


def _are_among(values: list[Any], levels: tuple[Any, Any]) -> bool:
    return all(np.isscalar(each) and each in levels for each in values)


def _coding(given: Mapping[Any, Any], treatment: Treatment) -> tuple[Any, Any]:
    """What the regimes write for untreated and treated: 0 and 1, or the treatment's own values."""
    values = [value for each in given.values() if not _is_rule(each) for value in _values(each)]
    if not _are_among(values, (0, 1)):
        return treatment.levels
    if given is not _BY_DEFAULT and any(treatment.levels[1 - int(each)] == each for each in values):
        warn(
            Code.CODING,
            f"In regimes, 1 means treated, which is {treatment.name} = {treatment.levels[1]!r}, "
            f"and 0 means {treatment.name} = {treatment.levels[0]!r}.",
        )
    return 0, 1


def _regime(name: str, given: Any, coding: tuple[Any, Any], lengths: tuple[int, int]) -> Regime:
    argument, (needed, most) = Regime(name).argument, lengths
    if _is_rule(given):
        return Regime(name, rule=parse_one_sided(argument, given))
    values = _values(given)
    if not (_are_among(values, coding) or (is_text(coding[0]) and _are_among(values, (0, 1)))):
        raise InputError(
            f"{argument} is {given!r:.60}. Give {coding[0]!r} or {coding[1]!r}, a list of those "
            "with one for each period, or a formula such as '~ ldl > 130'."
        )
    if not np.isscalar(given) and not needed <= len(values) <= most:
        raise InputError(
            f"{argument} has {len(values)} values, but the data have {most} periods. Give one "
            "for each, up to the last of the times at least."
        )
    is_treated = [each == coding[1] if each in coding else each == 1 for each in values]
    return Regime(name, np.resize(is_treated, needed))


def _named(given: Any) -> Mapping[Any, Any]:
    given = _BY_DEFAULT if given is None else given
    if not isinstance(given, Mapping) or not 1 <= len(given) <= MOST_REGIMES:
        raise InputError(
            f"regimes must be a dict of up to {MOST_REGIMES} named rules, of which the first is "
            f"the reference, such as {_BY_DEFAULT}; not {given!r:.60}."
        )
    if len(set(map(str, given))) < len(given):
        raise InputError(f"regimes has two names that read alike: {listing(given)}. Rename one.")
    return given


def read_rules(given: Any) -> dict[str, Terms]:
    """The regimes that are formulas, by what to call them in a message."""
    rules = {Regime(str(k)).argument: each for k, each in _named(given).items() if _is_rule(each)}
    return {name: Terms(((parse_one_sided(name, each),),)) for name, each in rules.items()}


def read_regimes(given: Any, treatment: Treatment, lengths: tuple[int, int]) -> list[Regime]:
    """``lengths`` count the periods up to the last time, and all those of the data."""
    given = _named(given)
    coding = _coding(given, treatment)
    return [_regime(str(name), each, coding, lengths) for name, each in given.items()]
