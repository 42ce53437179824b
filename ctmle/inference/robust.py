"""The targeted variance estimator (Ju's thesis, section 4.3)."""

from dataclasses import replace

import numpy as np

from ctmle.core.scale import Scale
from ctmle.inference.influence import arm_weights, of_contrast
from ctmle.kernels.arrays import Array
from ctmle.search.problem import Problem


def robust_variance(problem: Problem, g: Array, q: Array) -> float:
    """The variance of D* as a substitution estimate, for predictions ``q`` (2, n).

    Its first part is the sum over the arms of E[S(a)], with S = (Y - Q)² / g(A|W), and a TMLE
    estimates each mean. The thesis leaves that TMLE's initial fit open. Ours is the arm's mean
    squared residual over g(a|W), which also counts people whose unlikely arm was not observed.
    """
    a, estimand = problem.sample.a, problem.estimand
    means, weights = q.mean(axis=1), arm_weights(a, g)
    squares = (problem.outcome() - q) ** 2
    s = (weights * squares).sum(axis=0)
    mean_squares = np.array([[squares[arm, a == arm].mean()] for arm in (0, 1)])
    initial = mean_squares / np.stack([1 - g, g])
    top = 1.1 * max(s.max(), initial.max())
    expected = np.zeros(2)
    if top > 0:
        scale = Scale((0.0, top), 0.0, top, (1e-12, 1 - 1e-12), logistic=True)
        targeting = replace(problem.targeting, y=s / top, scale=scale, per_arm=True)
        for_s = replace(problem, targeting=targeting, offset=scale.link(initial / top))
        expected = for_s.predictions(for_s.target(g).offset).mean(axis=1)
    heterogeneity = np.mean(of_contrast(q - means[:, None], means, estimand) ** 2)
    return float(estimand.slopes(means) ** 2 @ expected + heterogeneity)
