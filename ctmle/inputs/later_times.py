"""Finding a covariate that is the time of a later event, or else of the end of follow-up.

Such a column, as the time to recurrence is, equals the follow-up of many who were censored, in some
unit, and exceeds no one's. The date of entry and the time until the study closed can also give the
follow-up of the censored. But the first falls as it rises, and the second exceeds that of the dead.
"""

import numpy as np

from ctmle.kernels.arrays import Array

WHAT = "is the length of follow-up in many who were censored, as the time to a later event would be"
LEAVE_OUT = "If it was recorded or computed later, the estimate is wrong: leave it out."

_FEWEST = 20
_SLACK = 0.005
"""Relative: calendar years differ in length, and times are rounded."""
_MANY, _EDITED = 0.25, 0.02


def ends_with_follow_up(column: Array, times: Array, is_censored: Array, has_event: Array) -> bool:
    """All have a row for each subject. ``times`` is exact for the censored, and is otherwise the
    latest that the event can have come."""
    is_known = np.isfinite(column)
    exact, ended = is_known & is_censored & (times > 0), is_known & has_event
    if exact.sum() < _FEWEST or not ended.any():
        return False
    ratios = column[exact] / times[exact]
    unit = np.quantile(ratios, 1 - _EDITED)
    equal = times[exact][np.abs(ratios - unit) < _SLACK * unit]
    if len(equal) < _MANY * len(ratios) or len(np.unique(column[exact])) < _FEWEST:
        return False
    low, high = np.quantile(equal, [0.1, 0.9])
    exceeding = np.mean(column[ended] > (1 + _SLACK) * unit * times[ended])
    return bool(high > (1 + 10 * _SLACK) * low and exceeding <= _EDITED)
