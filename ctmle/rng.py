"""Where a pickled ``RRandom`` of release 0.1.0 looks for its class."""

from ctmle.core.rng import RRandom

__all__ = ["RRandom"]
