"""The bootstrap of a whole analysis."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ctmle.core.errors import InputError, warn
from ctmle.core.folds import FoldSource, check_arms
from ctmle.core.options import Reporting
from ctmle.core.parallel import repeat
from ctmle.core.rng import RRandom, task_seeds
from ctmle.core.sample import Sample
from ctmle.kernels.arrays import Array

Statistic = Callable[[Sample, FoldSource], Array]


@dataclass(frozen=True)
class Resamples:
    """The statistic (resamples, ...) wherever it could be computed, and how often it could not."""

    values: Array
    failed: int

    @property
    def variance(self) -> Array:
        return self.values.var(axis=0, ddof=1)


def _resample(shared: tuple[Statistic, Sample], seed: int) -> Array | str:
    """The statistic on one resample, or why there is none."""
    statistic, sample = shared
    try:
        drawn = sample.take(
            np.random.default_rng([seed, sample.n]).integers(sample.n, size=sample.n)
        )
        drawn.check_variation()
        if drawn.folds is not None:
            check_arms(drawn.folds, drawn.a)
        values = statistic(drawn, FoldSource(RRandom(seed), groups=drawn.origin))
    except (InputError, np.linalg.LinAlgError) as error:
        return str(error)
    return values if np.isfinite(values).all() else "An estimate was undefined."


def bootstrap(
    statistic: Statistic, sample: Sample, rng: RRandom, reporting: Reporting
) -> Resamples:
    """Compute ``statistic`` on resamples. Each has its own seed, so the workers do not matter."""
    seeds = task_seeds(rng, reporting.n_boot)
    outcomes = repeat(_resample, (statistic, sample), seeds, reporting.n_jobs, "Bootstrap")
    values = [outcome for outcome in outcomes if not isinstance(outcome, str)]
    reasons = Counter(outcome for outcome in outcomes if isinstance(outcome, str))
    if reasons:
        message = (
            f"{reasons.total()} of {len(seeds)} bootstrap resamples failed and were left out. "
            f"The commonest reason: {reasons.most_common(1)[0][0]}"
        )
        if len(values) < max(2, len(seeds) / 2):
            raise InputError(f"{message} That is too many; use variance='influence' or 'robust'.")
        warn(message)
    return Resamples(np.array(values), reasons.total())
