"""The short sequence of scores that every default walks, and the choice along it.

A simpler g gives less variance, and is right only if the outcome's fit needs no more help. Its bias
shows as a gap to the estimates of richer scores, beyond what chance explains (Goldenshluger and
Lepski's rule). The constants were set on the arena's tuning designs.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from ctmle.core.sample import Sample
from ctmle.core.sampling import SamplingDesign
from ctmle.kernels.arrays import Array

CONSTANT, KEPT, KNOWN = "no covariates", "the kept terms", "the known chance"
ON_RELEVANT, FULL = "the outcome's covariates", "all covariates"
"""What each propensity score is given."""

_CHANCE, _CHANCE_IF_EXPOSED, _CHANCE_IN_AN_ARM = 4.0, 2.0, 9.0
"""A squared gap counts as bias beyond this many times its variance. The arms' own means are
watched too, since censoring can bias both alike."""

_LEAST_GAIN = 0.3
"""The share of its variance that an exposed candidate must save."""

_DOUBT = 0.3
"""The share of its squared gap to the last candidate that is added to the chosen one's variance."""

_MOST_UNSEEN_BIAS = 0.15
"""An exposed candidate also gets that share of the gap's own variance, up to this share of its
own: many faint confounders leave a bias that no gap shows."""


class Candidate(NamedTuple):
    """Some estimates (m), of which the last is the effect, with their influence ``curves`` (m, n).

    It ``is_exposed`` if some covariate that the treatment follows is in neither of its models.
    ``unseen`` (m) is any variance that its models imply beyond what the curves show. ``bias`` is
    what its effect is thought to be off by, whatever the others give.
    """

    values: Array
    curves: Array
    is_exposed: bool = False
    unseen: Array | float = 0.0
    bias: float = 0.0


class Choice(NamedTuple):
    """The ``best`` candidate; and each one's estimated squared error, and what widens its own."""

    best: int
    risk: Array
    widenings: Array


def choose(
    candidates: Sequence[Candidate], design: SamplingDesign, is_rising: bool = False
) -> Choice:
    """Among candidates from the simplest up, by their estimated squared errors.

    If their true variance ``is_rising``, one that seems to have less has missed its heavy rows.
    """
    values, curves, exposed, unseen, known = map(np.array, zip(*candidates, strict=True))
    unseen = np.broadcast_to(unseen.reshape(len(values), -1), values.shape)
    count, effect = len(values), values.shape[1] - 1
    bias = np.zeros(count)
    for m in range(effect + 1):
        chance = np.full((count, count), _CHANCE if m == effect else _CHANCE_IN_AN_ARM)
        if exposed[0] and m == effect:
            chance[0, :2] = _CHANCE_IF_EXPOSED
        covariance = design.covariance(curves[:, m])
        own, seen = np.diag(covariance), (values[:, m, None] - values[:, m]) ** 2
        expected = np.maximum(own[:, None] + own - 2 * covariance, 0)
        expected += np.abs(unseen[:, m, None] - unseen[:, m])
        bias = np.maximum(bias, np.triu(seen - chance * expected).max(axis=1))
    variances = own + unseen[:, -1]
    variances = np.maximum.accumulate(variances) if is_rising else variances
    risk = variances * (1 + _LEAST_GAIN * exposed) + bias + known**2
    tied = np.flatnonzero(risk <= risk.min() * (1 + 1e-9))
    best = int(tied[0 if is_rising else -1])
    # A bias too small to be seen may still be there.
    more = _DOUBT * seen[:, -1] + unseen[:, -1] + known**2
    more += exposed * np.minimum(_DOUBT * expected[:, -1], _MOST_UNSEEN_BIAS * own)
    widenings = np.sqrt(1 + more / np.where(own > 0, own, np.inf))
    if not design.clustered:  # Clusters have their own degrees of freedom.
        widenings *= [_for_few_rows(design.weights * (d - design.mean(d))) for d in curves[:, -1]]
    return Choice(best, risk, widenings)


def one_for_each(labels: Sequence[str], best: int, risk: Array) -> list[int]:
    """The candidates that a path shows: of two with the same score, the chosen or the better."""
    ranked = sorted(range(len(labels)), key=lambda k: (k == best, -risk[k]))
    return sorted({labels[k]: k for k in ranked}.values())


def _for_few_rows(totals: Array) -> float:
    """What widens a normal interval to Student's, when its variance rests on few of the ``totals``.

    The degrees of freedom are Satterthwaite's.
    """
    squares = (totals / (np.abs(totals).max() or 1)) ** 2
    df = 3 * squares.sum() ** 2 / (squares @ squares or 1)
    return float(stdtrit(max(df, 5), 0.975) / stdtrit(1e9, 0.975))


def least_chance(n: int) -> float:
    """5/(√n ln n) (Gruber et al. 2022), for an arm of half the rows."""
    return min(5 / (np.sqrt(n) * np.log(n)), 0.1)


def floors(sample: Sample, gbound: float | None) -> tuple[float, float]:
    """The least chance of being in each arm and observed.

    By default, a smaller arm's is under ``least_chance`` in proportion, so that a rare treatment's
    ordinary scores are not clipped.
    """
    if gbound is not None:
        return gbound, gbound
    shares = sample.design.mean(np.stack([1 - sample.a, sample.a]) * sample.observed)
    control, treated = (least_chance(sample.n) * np.minimum(2 * shares, 1)).tolist()
    return control, treated
