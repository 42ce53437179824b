"""The weights of each regime's followers."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ctmle.engine.candidates import CONSTANT, Candidate
from ctmle.engine.weights import least_chance
from ctmle.kernels.arrays import Array
from ctmle.longitudinal.following import Following, shares_following


@dataclass(frozen=True)
class RegimeWeights:
    """``floor`` is the caller's bound, if any."""

    following: Following
    floor: float | None

    @cached_property
    def everything(self) -> Array:
        """The columns of the models of the treatment and of any losses."""
        pool = self.following.histories.columns
        return np.union1d(
            pool.treatment, pool.censoring if self.following.has_losses else pool.kept
        )

    def inverses(self, candidate: Candidate, regime: int) -> tuple[Array, Array]:
        """(2, N) each, for the two ``Chances``: the followers' weights, and those not bounded."""
        fits, follows = self.following.fits, self.following.histories.follows[regime]
        shares = np.array(shares_following(fits.histories, fits.weights, regime))
        chances = (
            shares
            if candidate.label == CONSTANT
            else np.array(self.following.given(candidate.columns))
        )
        least, chances = (
            self.floor or least_chance(fits.sample.n, shares),
            chances.clip(1e-100),
        )
        return follows / np.maximum(chances, least), follows / chances
