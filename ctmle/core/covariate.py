"""A covariate as the user has it, before it becomes dummies or splines."""

from dataclasses import dataclass

from ctmle.core.stored import Stored
from ctmle.kernels.arrays import Array


@dataclass(frozen=True)
class Covariate(Stored):
    """``values`` (n) are numbers, or positions among any ``levels``, with NaN for a gap.

    Where a term matrix holds it already, as one column or as dummies, it has those ``columns``.
    """

    name: str
    levels: tuple[str, ...] = ()
    values: Array | None = None
    columns: tuple[int, ...] = ()
