"""The targeting of a chain of regressions, and its influence curve.

Each step is fluctuated by an intercept, on the regime's followers (van der Laan and Gruber 2012).
``inverses`` has each step's weights (m), which are 0 in all other rows.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ctmle.engine.chain import Chain, Link, Regression
from ctmle.kernels.arrays import Array
from ctmle.learners.ridge import logistic_mode

_PRECISION = 0.16
"""Of a prior that keeps a fluctuation finite when no follower has the event."""
_MOST_PULL, _MOST_LEVERAGE = 0.5, 0.9


class Mean(NamedTuple):
    """A regime's ``value``, and its influence ``curve`` (n), of which ``spread`` is the first
    period's covariates' part. ``unseen`` is any variance that the models expect beyond it."""

    value: float
    curve: Array
    spread: Array
    unseen: float = 0.0


def _prior(regression: Regression, pulls: Array) -> float:
    is_needed = regression.is_logistic and regression.precisions is not None
    return _PRECISION * pulls.sum() / max(np.count_nonzero(pulls), 1) * is_needed + 1e-12


def _targeted(chain: Chain, inverses: Sequence[Array]) -> tuple[list[Link], float, Array]:
    """The links, the estimate, and the first period's part of its influence curve."""

    def epsilon(k: int, z: Array, links: Array) -> float:
        regression = chain.regressions[k]
        pulls = regression.weights * inverses[k]
        rows, prior = np.flatnonzero(pulls), _prior(regression, pulls)
        if not regression.is_logistic:
            return pulls @ (z - links) / (pulls.sum() + prior)
        ones = np.ones((1, len(rows)))
        return logistic_mode(ones, z[rows], pulls[rows], np.array([prior]), links[rows])[0]

    links = chain.links(epsilon)
    value = float(np.average(links[0].value, weights=chain.weights))
    return links, value, links[0].value - value


def plain(chain: Chain, inverses: Sequence[Array]) -> Mean:
    """With the efficient influence curve alone, which is right if the weights' models are."""
    links, value, spread = _targeted(chain, inverses)
    curve = spread.copy()
    for step, link, inverse in zip(chain.steps, links, inverses, strict=True):
        curve[chain.histories.subject[step.rows]] += inverse * (link.z - link.value)
    return Mean(value, curve, spread)


def sandwiched(chain: Chain, inverses: Sequence[Array]) -> Mean:
    """With the influence of every regression and fluctuation, as a collaborative g needs.

    Going forward in time, ``carry`` is how the estimate moves with each row's targeted value.
    The residuals are enlarged as in a jackknife. The few heaviest rows usually miss their share
    of large residuals, so what the models expect of them is kept too.
    """
    links, value, spread = _targeted(chain, inverses)
    curve, carry, unseen = spread.copy(), np.ones(len(spread)), 0.0
    for k, (step, (z, fit, targeted)) in enumerate(zip(chain.steps, links, strict=True)):
        regression, subjects = chain.regressions[k], chain.histories.subject[step.rows]
        weights, slopes = chain.weights[subjects], regression.slopes(targeted)
        pulls = weights * inverses[k]
        total = pulls @ slopes + _prior(regression, pulls)
        own = inverses[k] * (weights * carry @ slopes) / total
        through, leverages = regression.influence(weights * (carry - own) * slopes, fit)
        residuals = (z - fit) / np.sqrt(1 - np.minimum(leverages, _MOST_LEVERAGE))
        left = 1 - np.minimum(pulls * slopes / total, _MOST_PULL)
        part = own * (z - targeted) / left + through * residuals
        curve[subjects] += part
        spreads = regression.slopes(fit)
        noise = regression.weights @ residuals**2 / (regression.weights @ spreads + 1e-300)
        expected = (own + through) ** 2 * noise * np.where(own > 0, slopes, spreads)
        unseen += weights**2 @ (expected - part**2)
        if k + 1 < len(links):
            carry = np.zeros(len(links[k + 1].z))
            carry[step.source] = (own + through)[step.carried]
    return Mean(value, curve, spread, max(unseen, 0) / len(curve) ** 2)
