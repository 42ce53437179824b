"""The targeting of a chain of regressions, and its influence curve.

Each link is fluctuated by an intercept, weighted by the regime's ``ratios`` of densities (van der
Laan and Gruber 2012). The efficient influence curve weights a residual by that ratio alone. That is
all of its influence only if the weights balance what the regressions depend on, which collaborative
weights need not. So the regressions' own sandwich is added: equal weights then give the variance of
a regression, and balancing weights the efficient one.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ctmle.engine.chain import Link
from ctmle.engine.regression import MOST_LEVERAGE
from ctmle.kernels.arrays import Array
from ctmle.learners.ridge import WEAK_PRECISION, logistic_mode

_INTERCEPT = np.ones(1)


class Mean(NamedTuple):
    """A regime's ``value``, and its influence curve (n) in two parts: the ``residuals``' and the
    ``spread`` of the first period's ``fit``.

    Its models may expect a ``shortfall`` of variance beyond that. ``implied`` is each row's weight
    in the first link, whose links the fluctuation moved by ``epsilon``.
    """

    value: float
    residuals: Array
    spread: Array
    shortfall: float
    fit: Array
    implied: Array
    epsilon: float


class _Fluctuated(NamedTuple):
    """A link's response ``z``, and its targeted fits: as ``observed``, and ``under`` the regime.

    A unit of each row's residual moves the link under the regime by its ``shares``. The rows with a
    weight are ``counted``, and have these ``leverages``.
    """

    z: Array
    observed: Array
    under: Array
    epsilon: float
    shares: Array
    counted: Array
    leverages: Array


class Fluctuation:
    """Of a ``link``'s fit to ``z``: by an intercept, or along a ``basis`` (k, m).

    A weak prior keeps it finite when none of those who are weighted has the event, or all.
    """

    def __init__(self, link: Link, ratios: Array, z: Array, basis: Array | None = None) -> None:
        regression, links = link.solution.regression, link.solution.links
        pulls, x = regression.weights * ratios, np.ones((1, len(z))) if basis is None else basis
        rows, prior = np.flatnonzero(pulls), np.full(len(x), 1e-12)
        if regression.is_logistic:
            if basis is not None or not (z[rows] > 1e-9).any() or not (z[rows] < 1 - 1e-9).any():
                prior += WEAK_PRECISION * pulls.sum() / max(len(rows), 1)
            self._coef = logistic_mode(x[:, rows], z[rows], pulls[rows], prior, links[rows])
        else:
            self._coef = np.linalg.solve(
                x * pulls @ x.T + np.diag(prior), x @ (pulls * (z - links))
            )
        self._z, self._counted = z, regression.weights * (ratios > 0)
        self._observed = regression.mean(links + self._coef @ x)
        pulls = pulls * regression.slopes(self._observed)
        solved = np.linalg.inv(x * pulls @ x.T + np.diag(prior)) @ x
        self.shares = solved * (ratios * link.step.fitted)
        self._leverages = np.minimum(pulls * (solved * x).sum(axis=0), MOST_LEVERAGE)

    def at(self, link: Link, point: Array = _INTERCEPT) -> _Fluctuated:
        """Under the regime of a ``link``, where the basis has the values ``point`` (k)."""
        epsilon = float(self._coef @ point)
        under, shares = link.solution.regression.mean(link.under + epsilon), point @ self.shares
        return _Fluctuated(
            self._z, self._observed, under, epsilon, shares, self._counted, self._leverages
        )


def targeted(
    chain: Sequence[Link], ratios: Sequence[Array], weights: Array, population: Array | float = 1.0
) -> Mean:
    """Of subjects with these sampling ``weights`` (n), who count by ``population`` (mean 1)."""
    fits: list[_Fluctuated] = []
    for link, ratio in zip(chain[::-1], ratios[::-1], strict=True):
        z = link.step.response(fits[0].under if fits else None)
        fits.insert(0, Fluctuation(link, ratio, z).at(link))
    return mean_of(chain, fits, weights, population)


def mean_of(
    chain: Sequence[Link],
    fits: Sequence[_Fluctuated],
    weights: Array,
    population: Array | float = 1.0,
) -> Mean:
    """From each link's fluctuation.

    Going forward in time, the estimate moves by ``direct`` with each row's targeted fit, and by
    ``indirect`` with its untargeted one, which the regression before it was fitted to.
    """
    n, value = len(weights), float(np.mean(weights * population * fits[0].under))
    direct, indirect = population * np.ones(n), np.zeros(n)
    curve, shortfall, implied = np.zeros(n), 0.0, []
    for k, (link, fit) in enumerate(zip(chain, fits, strict=True)):
        solution, w = link.solution, weights[link.step.subjects]
        regression = solution.regression
        slopes, under = regression.slopes(fit.observed), regression.slopes(fit.under)
        own = fit.shares * ((w * direct) @ under)
        moved = direct * under + indirect * regression.slopes(link.value)
        totals = link.predictors.sums(w * moved) - regression.x.sums(w * own * slopes)
        through = solution.influence(totals)
        # A fit is drawn towards its own rows, which is undone as in a jackknife.
        power = 0.5 if regression.clusters is None else 1
        left = (1 - solution.leverages) ** power
        residuals = (solution.z - solution.means) / left
        left = left * (1 - fit.leverages)
        part = (own * (fit.z - fit.observed) + through * (solution.z - solution.means)) / left
        curve[link.step.subjects] += part
        # The few heaviest rows usually miss their share of large residuals, or of events.
        counted = fit.counted
        noise = counted @ residuals**2 / (counted @ regression.slopes(solution.means) + 1e-300)
        shortfall += (counted * w) @ ((own + through) ** 2 * noise * slopes - part**2)
        implied.append(own + through)
        if k + 1 < len(chain):
            size = len(fits[k + 1].z)
            direct, indirect = (link.step.handed_on(each, size) for each in (own, through))
    spread, first = population * (fits[0].under - value), fits[0]
    return Mean(
        value, curve, spread, max(shortfall, 0) / n**2, first.under, implied[0], first.epsilon
    )
