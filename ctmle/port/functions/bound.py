"""R's ``bound``."""

from typing import Any

import numpy as np
import pandas as pd

from ctmle.core import checks
from ctmle.core.errors import InputError


def bound(x: Any, bounds: Any) -> Any:
    """Clip ``x`` to the range of ``bounds``, which may come in either order.

    Examples
    --------
    >>> from ctmle import bound
    >>> bound([0.001, 0.5, 0.999], (0.025, 0.975)).tolist()
    [0.025, 0.5, 0.975]
    """
    low, high = checks.bounds("bounds", bounds)
    try:
        if isinstance(x, pd.Series | pd.DataFrame):
            return x.clip(low, high)
        return np.clip(np.asarray(x, dtype=float), low, high)
    except (TypeError, ValueError) as error:
        raise InputError(f"x must hold numbers: {error}") from error
