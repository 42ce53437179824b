"""A regime's mean as a chain of regressions, from the outcome back to the first period.

That is Bang and Robins's (2005) form of the g-formula.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from ctmle.core.histories import Histories
from ctmle.kernels.arrays import Array
from ctmle.kernels.solvers import logistic_coefficients
from ctmle.learners.ridge import logistic_mode


class Step(NamedTuple):
    """One link of the chain, on the m ``rows`` of a ``period``. Those ``fitted`` have a response.

    That is their ``own`` outcome or, where it is ``carried``, the next step's fit at its rows
    ``source``. A step that ``is_onward`` leads out of the period, past the losses after it.
    """

    period: int
    rows: slice
    is_onward: bool
    fitted: Array
    carried: Array
    source: Array | slice
    own: Array

    def response(self, later: Array | None) -> Array:
        """(m), from the next step's fit. It is 0 where the row is not fitted."""
        z = self.own.copy()
        if later is not None:
            z[self.carried] = later[self.source]
        return z


def steps_to(horizon: int, histories: Histories, y: Array) -> list[Step]:
    """In the order of time, for the outcome ``y`` (N) by the period ``horizon``.

    Those lost after a period are known to have had no event in it, so that takes two steps.
    """
    steps, is_event = [], histories.plan.is_event
    for period in range(horizon + 1):
        rows, is_last = histories.rows(period), period == horizon
        continues, is_open = histories.continues[rows], histories.may_continue[rows] & (not is_last)
        goes_onward = not is_last and not (is_event and np.array_equal(continues, is_open))
        if is_event or is_last:
            source = np.flatnonzero(is_open) if goes_onward else slice(None)
            own = np.nan_to_num(y[rows])
            steps.append(Step(period, rows, False, histories.is_seen[rows], is_open, source, own))
        if goes_onward:
            none = np.zeros(len(continues))
            steps.append(Step(period, rows, True, continues, continues, slice(None), none))
    return steps


@dataclass(frozen=True)
class Regression:
    """A step's GLM on ``x`` (k, m), whose rows count by their ``weights``.

    Under the regime the columns ``varying`` move by ``shift``. ``offsets`` (2, m) and the links are
    as observed, then under the regime. Without a prior's ``precisions`` it is R's glm.
    """

    x: Array
    varying: Array
    shift: Array
    offsets: Array
    weights: Array
    precisions: Array | None
    is_logistic: bool

    def mean(self, links: Array) -> Array:
        return expit(links) if self.is_logistic else links

    def slopes(self, means: Array) -> Array:
        return means * (1 - means) if self.is_logistic else np.ones(len(means))

    def _information(self, slopes: Array | float) -> Array:
        assert self.precisions is not None
        rooted = self.x * np.sqrt(self.weights * slopes)
        return rooted @ rooted.T + np.diag(self.precisions + 1e-9)

    def links(self, z: Array) -> Array:
        """(2, m), of the fit to ``z``."""
        x, weights, offset = self.x, self.weights, self.offsets[0]
        if self.precisions is None:
            rows = weights > 0
            coef = logistic_coefficients(x.compress(rows, axis=1), z[rows], weights[rows])
        elif self.is_logistic:
            coef = logistic_mode(x, z, weights, self.precisions, offset)
        else:
            coef = np.linalg.solve(self._information(1), x @ (weights * (z - offset)))
        links = self.offsets + coef @ x
        links[1] += coef[self.varying] @ self.shift
        return links

    def influence(self, gaps: Array, fit: Array) -> tuple[Array, Array]:
        """How the sum of ``gaps`` (m) times the regime's links moves with each row's response, for
        a unit of its weight; and the rows' leverages. ``fit`` has the means as observed."""
        slopes, total = self.slopes(fit), self.x @ gaps
        total[self.varying] += self.shift @ gaps
        solved = np.linalg.inv(self._information(slopes)) @ self.x
        leverages = np.einsum("km,km->m", solved, self.x) * self.weights * slopes
        return total @ solved * (self.weights > 0), leverages


class Link(NamedTuple):
    """A step's response ``z``, its regression's ``fit`` as observed, and its targeted ``value``."""

    z: Array
    fit: Array
    value: Array


@dataclass(frozen=True)
class Chain:
    """A regime's ``steps`` to one horizon, their ``regressions``, and the subjects' weights."""

    histories: Histories
    weights: Array
    steps: Sequence[Step]
    regressions: Sequence[Regression]

    def links(self, shift: Callable[[int, Array, Array], float] = lambda *_: 0.0) -> list[Link]:
        """In the order of time. ``shift(k, z, links)`` fluctuates the step k."""
        links: list[Link] = []
        for k in reversed(range(len(self.steps))):
            regression = self.regressions[k]
            z = self.steps[k].response(links[-1].value if links else None)
            observed, under = regression.links(z)
            value = regression.mean(under + shift(k, z, under))
            links.append(Link(z, regression.mean(observed), value))
        return links[::-1]
