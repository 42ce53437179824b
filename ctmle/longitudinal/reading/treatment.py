"""Reading the treatment of subjects' periods."""

from typing import Any

import numpy as np
import pandas as pd

from ctmle.formula import columns
from ctmle.inputs import binary
from ctmle.inputs.treatment import Treatment
from ctmle.longitudinal.reading.panel import Panel


def read_treatment(name: str, column: pd.Series, panel: Panel, treated: Any) -> Treatment:
    """``column`` is on the panel's rows."""
    label = f"The treatment {name!r}"
    panel.complete(label, column, "Fill it in, or drop the subject's rows from there on.")
    values = columns.plain(label, column)
    ones, zeros = (columns.equals(values, each) for each in (1, 0))
    if (ones | zeros).all() and (treated is None or (np.isscalar(treated) and treated == 1)):
        return Treatment(name, ones * 1.0)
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
    return Treatment(name, codes, (control, given))
