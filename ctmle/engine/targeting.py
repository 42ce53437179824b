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
    """A link's response ``z``, its targeted fits, and the fluctuation's ``prior``."""

    z: Array
    observed: Array
    under: Array
    epsilon: float
    prior: float


def _fluctuated(link: Link, ratios: Array, later: Array | None) -> _Fluctuated:
    """A weak prior keeps it finite when none of those who are weighted has the event, or all."""
    regression, links, z = link.solution.regression, link.solution.links, link.step.response(later)
    pulls = regression.weights * ratios
    rows, prior = np.flatnonzero(pulls), 1e-12
    if regression.is_logistic:
        if not (z[rows] > 1e-9).any() or not (z[rows] < 1 - 1e-9).any():
            prior += WEAK_PRECISION * pulls.sum() / max(len(rows), 1)
        ones = np.ones((1, len(rows)))
        (epsilon,) = logistic_mode(ones, z[rows], pulls[rows], np.array([prior]), links[rows])
    else:
        epsilon = pulls @ (z - links) / (pulls.sum() + prior)
    means = (regression.mean(each + epsilon) for each in (links, link.under))
    return _Fluctuated(z, next(means), next(means), float(epsilon), prior)


def targeted(
    chain: Sequence[Link], ratios: Sequence[Array], weights: Array, population: Array | float = 1.0
) -> Mean:
    """Of subjects with these sampling ``weights`` (n), who count by ``population`` (mean 1).

    Going forward in time, the estimate moves by ``direct`` with each row's targeted fit, and by
    ``indirect`` with its untargeted one, which the regression before it was fitted to.
    """
    fits: list[_Fluctuated] = []
    for link, ratio in zip(chain[::-1], ratios[::-1], strict=True):
        fits.insert(0, _fluctuated(link, ratio, fits[0].under if fits else None))
    n, value = len(weights), float(np.mean(weights * population * fits[0].under))
    direct, indirect = population * np.ones(n), np.zeros(n)
    curve, shortfall, implied = np.zeros(n), 0.0, []
    for k, (link, ratio, fit) in enumerate(zip(chain, ratios, fits, strict=True)):
        solution, w = link.solution, weights[link.step.subjects]
        regression = solution.regression
        slopes, under = regression.slopes(fit.observed), regression.slopes(fit.under)
        pulls = regression.weights * ratio * slopes
        total = pulls.sum() + fit.prior
        own = ratio * link.step.fitted * ((w * direct) @ under / total)
        moved = direct * under + indirect * regression.slopes(link.value)
        totals = link.predictors.sums(w * moved) - regression.x.sums(w * own * slopes)
        through = solution.influence(totals)
        # A fit is drawn towards its own rows, which is undone as in a jackknife.
        power = 0.5 if regression.clusters is None else 1
        left = (1 - solution.leverages) ** power
        residuals = (solution.z - solution.means) / left
        left = left * (1 - np.minimum(pulls / total, MOST_LEVERAGE))
        part = (own * (fit.z - fit.observed) + through * (solution.z - solution.means)) / left
        curve[link.step.subjects] += part
        # The few heaviest rows usually miss their share of large residuals, or of events.
        counted = regression.weights * (ratio > 0)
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
