"""The treatment of subjects' periods: its values as the caller has them, and as 0 and 1."""

from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from ctmle.formula import columns
from ctmle.formula.evaluation import Evaluator
from ctmle.kernels.arrays import Array


@dataclass(frozen=True)
class Treatment:
    """The column ``name``, whose two ``levels`` have the ``codes`` (N) 0 and 1."""

    name: str
    codes: Array
    levels: tuple[Any, Any] = (0, 1)

    @property
    def is_coded(self) -> bool:
        return self.levels == (0, 1)

    def setting(self, evaluate: Evaluator, codes: Array) -> Evaluator:
        """``evaluate``, had the treatment been ``codes`` (N)."""
        own = pd.Series(codes, dtype=float)
        evaluate = replace(evaluate, assigned={self.name: own}, control=self.levels[0])
        if self.is_coded:
            return evaluate
        labels = pd.Series(self.levels).take(own.astype(int)).reset_index(drop=True)
        return replace(evaluate, labels={self.name: columns.plain(self.name, labels)})
