"""``ctmleAuto``'s two models on other covariates, with no targeting."""

import numpy as np
from scipy.special import expit

from ctmle.core.options import Settings
from ctmle.core.parallel import one_blas_thread
from ctmle.core.rng import RRandom
from ctmle.core.sample import Sample
from ctmle.core.sampling import SamplingDesign
from ctmle.core.terms import TermMatrix
from ctmle.engine.cross_fitted import CrossFitted, even_folds
from ctmle.engine.outcome import LearnedOutcome
from ctmle.engine.propensity import LearnedScores
from ctmle.kernels.arrays import Array


def refitted(
    y: Array, a: Array, observed: Array, design: SamplingDesign, x: TermMatrix, folds: Array | None
) -> tuple[Array, Array, Array]:
    """The held-out Q (2, n), the full g, and the leverages. Every call draws the same numbers."""
    sample, source = Sample(y, a, observed, design, x, x), design.fold_source(RRandom(1))
    settings = Settings.of_learners(bool(np.isin(y, (0, 1)).all()))
    if folds is None:
        folds = even_folds(sample, settings, source)
    fits = CrossFitted(sample, settings, source, folds)
    with one_blas_thread:
        outcome, scores = LearnedOutcome.fit(fits, ()), LearnedScores(fits, (), balances=False)
        g = scores.full(outcome.relevant)
        (whole,) = outcome.adjusted(scores, g, g, np.outer((-1, 1), design.weights), both=False)
    q = y.min() + np.ptp(y) * expit(whole.honest) if outcome.logistic else whole.honest
    return q, g, whole.leverages
