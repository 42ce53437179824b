"""Covariates that are constant within clusters, for which the clusters are the sample size.

A learner would take each row for new evidence, and learn the clusters' own noise from them.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.special import stdtrit

from ctmle.core.sampling import SamplingDesign
from ctmle.engine.relevance import LEVEL
from ctmle.kernels.arrays import Array
from ctmle.kernels.matrices import Matrix, dense, moments

_MANY_CLUSTERS, _LEAST_SIZE = 300, 3
"""With more clusters, or smaller ones, the learners have data enough."""
_WITHIN = 0.1
"""The most of its variance that a cluster's own covariate has within the clusters."""
_CLUSTERS_FOR_A_COLUMN = 4


@dataclass(frozen=True)
class Clusters:
    """``averaging`` (m, n) takes the means of the m clusters that have rows, and ``of_row`` (n) is
    each row's cluster."""

    averaging: Matrix
    of_row: Array

    @classmethod
    def of(cls, design: SamplingDesign) -> "Clusters | None":
        """None where there is no need to tell them from rows."""
        count, n = design.counts[0], len(design.weights)
        if not design.clustered or count > min(_MANY_CLUSTERS, n / _LEAST_SIZE):
            return None
        of_row = np.unique(design.units, return_inverse=True)[1]
        shares = design.weights / np.bincount(of_row, design.weights)[of_row]
        return cls(sparse.csr_array((shares, (of_row, np.arange(n)))), of_row)

    def means(self, x: Matrix) -> Array:
        """(k, m), for ``x`` (k, n)."""
        return dense(self.averaging @ x.T).T

    def own_columns(self, x: Matrix, weights: Array) -> list[int]:
        between = moments(self.means(x).T, np.bincount(self.of_row, weights))[1]
        total = moments(x.T, weights)[1]
        return np.flatnonzero((between > (1 - _WITHIN) * total) & (total > 0)).tolist()

    def predictors(self, x: Array, y: Array, given: Array) -> list[int]:
        """The columns of ``x`` (k, n) that forward selection takes for ``y``'s means.

        It starts from the columns ``given``, and tests at the level of every test of relevance.
        """
        x, y = self.means(x), self.means(y[None])[0]
        chosen: list[int] = []
        known = np.vstack([np.ones(len(y)), self.means(given)])
        while len(x) and len(chosen) < len(y) // _CLUSTERS_FOR_A_COLUMN:
            both = np.vstack([y, x]).T
            left = both - known.T @ np.linalg.lstsq(known.T, both, rcond=None)[0]
            lengths, df = np.linalg.norm(left, axis=0), len(y) - len(known) - 1
            lengths[lengths <= 1e-9 * np.linalg.norm(both, axis=0)] = np.inf
            squares = (left[:, 0] @ left[:, 1:] / lengths[0] / lengths[1:]) ** 2
            best = int(squares.argmax())
            if df < 1 or squares[best] * df <= (1 - squares[best]) * stdtrit(df, LEVEL / 2) ** 2:
                break
            chosen.append(best)
            known = np.vstack([known, x[best]])
        return chosen
