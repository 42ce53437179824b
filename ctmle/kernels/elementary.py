"""The logistic function and its integral, in a form that the compiler can vectorise.

A call to the C library's ``exp`` stops a loop from using SIMD instructions, and the searches spend
most of their time on it. ``benchmarks/cost/kernels.py`` measures the gain.
"""

import numpy as np

from ctmle.kernels.compiling import helper

_LOG_2 = 0.6931471805599453
_EXPONENT_BIAS = 2.0**52 + 1023


@helper
def _decay(x: float) -> float:
    """exp(-|x|), as 2**k times a Taylor polynomial on |r| <= log(2) / 2."""
    x = -abs(x) if abs(x) < 700.0 else -700.0
    k = np.floor(x * (1 / _LOG_2) + 0.5)
    r = x - k * _LOG_2
    r2 = r * r
    r4 = r2 * r2
    low = (1 + r) + r2 * (1 / 2 + r * (1 / 6))
    middle = (1 / 24 + r * (1 / 120)) + r2 * (1 / 720 + r * (1 / 5040))
    high = (1 / 40320 + r * (1 / 362880)) + r2 * (1 / 3628800 + r * (1 / 39916800))
    polynomial = low + r4 * (middle + r4 * (high + r4 * (1 / 479001600)))
    power_of_two = np.int64(np.float64(k + _EXPONENT_BIAS).view(np.int64) << 52).view(np.float64)
    return polynomial * power_of_two


@helper
def expit(x: float) -> float:
    """1 / (1 + exp(-x))."""
    e = _decay(x)
    return (1.0 if x >= 0 else e) / (1 + e)


@helper
def softplus(x: float) -> float:
    """log(1 + exp(x)), by the series of log(1 + e) = 2 atanh(e / (2 + e))."""
    e = _decay(x)
    s = e / (2 + e)
    series = 0.0
    for term in range(16):
        series = series * (s * s) + 1 / (31 - 2 * term)
    return (x if x > 0 else 0.0) + 2 * s * series
