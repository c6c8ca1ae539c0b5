"""The exponential and the logarithm in plain arithmetic, so that a compiled loop takes several at once.

Those of the C library, which numba calls, take one at a time. These are accurate to about 1e-14.
"""

import math

import numpy as np

from causurv.runtime.kernels import kernel

_LOG_2 = math.log(2)
_MANTISSA_BITS, _EXPONENT_BIAS = 52, 1023
_ROOT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))
# Taylor's coefficients of expm1(r) / r in r, and of 2 artanh(s) / s in s^2, from the highest power down.
_EXPM1_SERIES = tuple(1 / math.factorial(k) for k in range(12, 0, -1))
_ARTANH_SERIES = tuple(2 / k for k in range(19, 0, -2))


@kernel
def exp_less(x: float, less: float) -> float:
    """exp(x) - less for |x| <= 700, as 2^k exp(r) - less with a small r. With `less` = 1 it is expm1."""
    k = np.floor(x * (1 / _LOG_2) + 0.5)
    r, series = x - k * _LOG_2, 0.0
    for coefficient in _EXPM1_SERIES:
        series = series * r + coefficient
    power = np.int64((np.int32(k) + _EXPONENT_BIAS) << _MANTISSA_BITS).view(np.float64)
    # For k = 0 the terms are kept apart, since the compiler may add them in an order that loses a tiny r.
    return float(power * (series * r) + (power - less) if k or less != 1 else series * r)


@kernel
def log(x: float) -> float:
    """log(x) for x >= 1e-307, as k log(2) + 2 artanh((m - 1) / (m + 1)) with x = 2^k m and m near 1."""
    bits = np.float64(x).view(np.int64)
    k = (bits - _ROOT_HALF_BITS) >> _MANTISSA_BITS
    m = np.int64(bits - (k << _MANTISSA_BITS)).view(np.float64)
    s, series = (m - 1) / (m + 1), 0.0
    for coefficient in _ARTANH_SERIES:
        series = series * (s * s) + coefficient
    return float(np.int32(k) * _LOG_2 + s * series)
