"""The univariate normal distribution, written so that its loops compile to vector instructions.

The C library's exp and erfc take one number at a time. The versions here are branch-free
polynomials of the same accuracy, which makes the likelihood several times faster.
"""

import math
from collections.abc import Callable

import numba
import numpy as np
from llvmlite.ir import IRBuilder, Value
from numba.core.base import BaseContext
from numba.core.typing import Signature
from numba.extending import intrinsic
from scipy import fft, special

from twopart.base.numerics.jit import kernel
from twopart.base.types import Array

LOG_ROOT_2PI = 0.5 * math.log(2 * math.pi)

_LN2_HIGH = 0.6931471803691238
_LN2_LOW = 1.9082149292705877e-10
_ROUNDER = 1.5 * 2.0**52  # adding it leaves the nearest integer in the low bits
_ROOT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))
_EXP_SERIES = np.array([1 / math.factorial(k) for k in range(13, 1, -1)])
_LOG_SERIES = np.array([2 / k for k in range(23, 0, -2)])
_CENTRE = 5.0
_FAR = -20.0  # beyond this, SciPy takes over in logs

_intrinsic: Callable[..., Callable[..., int]] = intrinsic
vector_kernel = kernel(fastmath={"contract"})
_inlined = numba.njit(inline="always", error_model="numpy", fastmath={"contract"})


def _tail_polynomial(degree: int = 23) -> Array:
    """Interpolate (x + 5) Φ(-x) exp(x²/2) in t = (x - 5) / (x + 5), highest power first."""
    angles = np.pi * (np.arange(4096) + 0.5) / 4096
    x = _CENTRE / np.tan(angles / 2) ** 2
    values = (x + _CENTRE) * special.erfcx(x / math.sqrt(2)) / 2
    series = fft.dct(values)[: degree + 1] / len(values)
    series[0] /= 2
    return np.polynomial.chebyshev.cheb2poly(series)[::-1].copy()


_TAIL_SERIES = _tail_polynomial()


def _bitcast(
    context: BaseContext, builder: IRBuilder, signature: Signature, arguments: tuple[Value]
) -> Value:
    return builder.bitcast(arguments[0], context.get_value_type(signature.return_type))


@_intrinsic
def _as_float(context: object, bits: object) -> tuple[Signature, object]:
    return numba.float64(numba.int64), _bitcast


@_intrinsic
def _as_bits(context: object, number: object) -> tuple[Signature, object]:
    return numba.int64(numba.float64), _bitcast


@_inlined
def _polynomial(series: Array, x: float) -> float:
    """Horner's rule in x⁴, whose four terms per step the processor works on at once."""
    square = x * x
    total = (series[0] * x + series[1]) * square + (series[2] * x + series[3])
    for k in range(1, len(series) // 4):
        high = series[4 * k] * x + series[4 * k + 1]
        low = series[4 * k + 2] * x + series[4 * k + 3]
        total = total * (square * square) + (high * square + low)
    return total


@_inlined
def exp_scalar(x: float) -> float:
    """exp(x) for x < 700, flushed to zero below 1e-130 so that no product is subnormal."""
    y = x if x > -300.0 else -300.0
    shifted = y * 1.4426950408889634 + _ROUNDER
    n = shifted - _ROUNDER
    r = (y - n * _LN2_HIGH) - n * _LN2_LOW
    total = (1.0 + r) + r * r * _polynomial(_EXP_SERIES, r)
    total *= _as_float((_as_bits(shifted) + 1023) << 52)
    return total if x > -300.0 else 0.0


@_inlined
def scaled_tail(x: float) -> float:
    """Φ(-x) exp(x²/2) for x >= 0."""
    inverse = 1.0 / (x + _CENTRE)
    return _polynomial(_TAIL_SERIES, 1.0 - 2 * _CENTRE * inverse) * inverse


@_inlined
def cdf_scalar(x: float) -> float:
    tail = scaled_tail(abs(x)) * exp_scalar(-0.5 * x * x)
    return tail if x < 0 else 1.0 - tail


@vector_kernel
def _cdf(x: Array, out: Array) -> None:
    for i in range(len(x)):
        out[i] = cdf_scalar(x[i])


@vector_kernel
def _exp(x: Array, out: Array) -> None:
    for i in range(len(x)):
        out[i] = exp_scalar(x[i]) if x[i] == x[i] else np.nan


@vector_kernel
def _log(x: Array, floor: float, out: Array) -> None:
    for i in range(len(x)):
        bits = _as_bits(x[i] if x[i] > floor else floor)
        power = (bits - _ROOT_HALF_BITS) >> 52
        fraction = _as_float(bits - (power << 52))
        t = (fraction - 1.0) / (fraction + 1.0)
        value = np.int32(power) * 0.6931471805599453 + t * _polynomial(_LOG_SERIES, t * t)
        out[i] = value if x[i] == x[i] else np.nan


def flat(x: Array) -> Array:
    """The one array type for which the kernels are compiled."""
    x = np.ascontiguousarray(x, dtype=float).reshape(-1)
    return x if x.flags.writeable else x.copy()


def cdf(x: Array) -> Array:
    """Φ(x)."""
    out = np.empty(np.shape(x))
    _cdf(flat(x), out.reshape(-1))
    return out


def exp(x: Array) -> Array:
    """exp(x) for x below 700."""
    out = np.empty(np.shape(x))
    _exp(flat(x), out.reshape(-1))
    return out


def log(x: Array, floor: float = 1e-300) -> Array:
    """log(max(x, floor))."""
    out = np.empty(np.shape(x))
    _log(flat(x), floor, out.reshape(-1))
    return out


def log_pdf(x: Array) -> Array:
    """log φ(x)."""
    return -0.5 * x * x - LOG_ROOT_2PI


def pdf(x: Array) -> Array:
    """φ(x)."""
    return exp(log_pdf(x))


def log_cdf(x: Array) -> Array:
    """log Φ(x), with an absolute error near 1e-16 where Φ is close to 1."""
    out = log(cdf(x))
    far = x < _FAR
    if far.any():
        out[far] = special.log_ndtr(x[far])
    return out


def mills(x: Array) -> Array:
    """The inverse Mills ratio φ(x) / Φ(x)."""
    return exp(log_pdf(x) - log_cdf(x))


def log_interval(lower: Array, upper: Array) -> Array:
    """log(Φ(upper) - Φ(lower)), taken in whichever tail avoids cancellation."""
    low = np.minimum(lower, -upper)
    high = np.minimum(upper, -lower)
    mass = cdf(high) - cdf(low)
    out = log(mass)
    far = high < _FAR
    if far.any():
        top = special.log_ndtr(high[far])
        with np.errstate(divide="ignore"):
            out[far] = top + np.log(-np.expm1(special.log_ndtr(low[far]) - top))
    return out


def truncated(lower: Array, upper: Array, uniform: Array) -> Array:
    """Turn uniform numbers into standard normal ones truncated to (lower, upper), by inversion."""
    low = np.minimum(lower, -upper)
    high = np.minimum(upper, -lower)
    below = cdf(low)
    out = special.ndtri(below + uniform * (cdf(high) - below))
    far = high < _FAR
    if far.any():
        top = special.log_ndtr(high[far])
        ratio = np.exp(special.log_ndtr(low[far]) - top)
        out[far] = special.ndtri_exp(top + np.log(ratio + uniform[far] * (1 - ratio)))
    return np.where(lower > -upper, -out, out)
