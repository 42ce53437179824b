"""Reading the treatment of subjects' periods."""

from typing import Any

import numpy as np
import pandas as pd

from ctmle.core.errors import InputError
from ctmle.formula import columns
from ctmle.inputs import binary
from ctmle.inputs.treatment import Treatment
from ctmle.longitudinal.reading.panel import Panel

_FOR_A_DOSE = "For a dose or several arms, name the regimes, such as '~ {0}' and '~ 0.9 * {0}'."


def read_treatment(
    name: str, column: pd.Series, panel: Panel, treated: Any, has_regimes: bool
) -> Treatment:
    """``column`` is on the panel's rows. More than two values need a call that ``has_regimes``."""
    label = f"The treatment {name!r}"
    panel.complete(label, column, "Fill it in, or drop the subject's rows from there on.")
    values = columns.plain(label, column)
    ones, zeros = (columns.equals(values, each) for each in (1, 0))
    if (ones | zeros).all() and (treated is None or (np.isscalar(treated) and treated == 1)):
        return Treatment(name, ones * 1.0)
    if treated is None and binary.has_several(values):
        if has_regimes:
            return Treatment.of_several(name, values)
        if not (ones.any() and zeros.any()):
            raise InputError(f"{label} has more than two values. {_FOR_A_DOSE.format(name)}")
    if treated is None and ones.any() and zeros.any():
        panel.refuse(
            ~(ones | zeros),
            lambda who, when, row: (
                f"{label} is {column.iloc[[row]].tolist()[0]!r} for {who} at {when}. It must "
                f"be 0 or 1: recode it. {_FOR_A_DOSE.format(name)}"
            ),
        )
    codes = binary.treatment(label, values, treated)
    control, given = (binary.level_of_ones(values, each) for each in (1 - codes, codes))
    return Treatment(name, codes, (control, given))
