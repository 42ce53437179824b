"""The treatment of subjects' periods: its values as the caller has them, and as 0 and 1."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ctmle.formula import columns
from ctmle.formula.evaluation import Evaluator
from ctmle.inputs import binary
from ctmle.kernels.arrays import Array
from ctmle.longitudinal.reading.panel import Panel


@dataclass(frozen=True)
class Treatment:
    """The column ``name``, whose two ``levels`` have the ``codes`` (N) 0 and 1."""

    name: str
    codes: Array
    levels: tuple[Any, Any] = (0, 1)

    @classmethod
    def read(cls, name: str, column: pd.Series, panel: Panel, treated: Any) -> "Treatment":
        """``column`` is on the panel's rows."""
        label = f"The treatment {name!r}"
        panel.complete(label, column, "Fill it in, or drop the subject's rows from there on.")
        values = columns.plain(label, column)
        ones, zeros = (columns.equals(values, each) for each in (1, 0))
        if (ones | zeros).all() and (treated is None or (np.isscalar(treated) and treated == 1)):
            return cls(name, ones * 1.0)
        if treated is None and ones.any() and zeros.any():
            panel.refuse(
                ~(ones | zeros),
                lambda who, when, row: (
                    f"{label} is {column.iloc[[row]].tolist()[0]!r} for {who} at {when}. It must "
                    "be 0 or 1: recode it."
                ),
            )
        codes = binary.treatment(label, values, treated)
        control, given = (binary.level_of_ones(values, each) for each in (1 - codes, codes))
        return cls(name, codes, (control, given))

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
