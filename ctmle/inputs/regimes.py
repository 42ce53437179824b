"""Reading ``regimes``: the treatment that each would give in every row."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ctmle.core.errors import InputError, listing
from ctmle.formula.evaluation import Evaluator
from ctmle.formula.lags import Past
from ctmle.formula.own_rows import check_own_rows
from ctmle.formula.syntax import Node, parse_one_sided
from ctmle.formula.values import gaps, is_text
from ctmle.inputs.panel import Panel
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

    def described(self, treatment: str, length: int) -> str:
        """For the first ``length`` periods."""
        if self.by_period is None:
            return f"{treatment} = 1 when {self.rule and self.rule.text}"
        own = self.by_period[:length].astype(int).tolist()
        if len(set(own)) == 1:
            return f"{treatment} = {own[0]} in every period"
        return f"{treatment} = {', '.join(map(str, own))} in turn"

    def assigned(self, treatment: str, panel: Panel, evaluate: Evaluator) -> Array:
        """(N). Before the first period no one was treated, and nothing else is known. A rule that
        needs to know does not treat."""
        if self.rule is None:
            return np.asarray(self.by_period)[panel.period]
        n, given = len(panel.rows), np.zeros(len(panel.rows), dtype=bool)
        looks_back = treatment in self.rule.names()
        past = Past(panel.period, panel.previous, treatment, stands_in=False)
        evaluate = replace(evaluate, past=past)
        check_own_rows(self.argument, [self.rule], evaluate)
        # Each pass settles one more period of the regime's own past.
        for _ in panel.periods if looks_back else range(1):
            own = {treatment: pd.Series(given, dtype=float)}
            value = replace(evaluate, assigned=own)(self.rule)
            given, before = self._as_treatment(value, n), given
            if np.array_equal(given, before):
                break
        return given

    def _as_treatment(self, value: Any, n: int) -> Array:
        if np.shape(value) not in ((), (n,)):
            raise InputError(f"{self.argument} must give one value for each row.")
        known = pd.Series(value, range(n))[~np.broadcast_to(gaps(value), n)]
        if is_text(value) or not known.isin((0, 1)).all():
            raise InputError(
                f"{self.argument} gives values such as {listing(known.unique(), 3)}. It must be "
                "true or false in each row, as is '~ ldl > 130'."
            )
        return (known == 1).reindex(range(n), fill_value=False).to_numpy()


def _regime(name: str, given: Any, length: int) -> Regime:
    argument = Regime(name).argument
    if isinstance(given, str) and "~" in given:
        return Regime(name, rule=parse_one_sided(argument, given))
    try:
        values = np.asarray(given)
    except ValueError:
        values = np.array(None)
    if values.dtype.kind not in "biuf" or values.ndim > 1 or not np.isin(values, (0, 1)).all():
        raise InputError(
            f"{argument} is {given!r:.60}. Give 0 or 1, a list of those with one for each period, "
            "or a formula such as '~ ldl > 130'."
        )
    if values.ndim and len(values) != length:
        raise InputError(
            f"{argument} has {len(values)} values, but the data have {length} periods. Give one "
            "for each."
        )
    return Regime(name, np.broadcast_to(values == 1, length))


def read_regimes(given: Any, length: int) -> list[Regime]:
    """For data of ``length`` periods."""
    given = _BY_DEFAULT if given is None else given
    if not isinstance(given, Mapping) or not 1 <= len(given) <= MOST_REGIMES:
        raise InputError(
            f"regimes must be a dict of up to {MOST_REGIMES} named rules, of which the first is "
            f"the reference, such as {_BY_DEFAULT}; not {given!r:.60}."
        )
    if len(set(map(str, given))) < len(given):
        raise InputError(f"regimes has two names that read alike: {listing(given)}. Rename one.")
    return [_regime(str(name), each, length) for name, each in given.items()]
