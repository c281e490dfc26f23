"""Elementary functions of `Lanes`, and sums over them.

LLVM has no portable vector `exp` or `log`, so both are built here from range reduction and a
polynomial. They are good to a few units in the last place.
"""

import math
import sys
from collections.abc import Sequence
from typing import Any

from llvmlite import ir
from numba.core import types

from metaweb_utils.kernels.lanes import FLOATS, LANES, WIDTH, formula

_BITS = ir.VectorType(ir.IntType(64), WIDTH)
_FRACTION_BITS, _ROOT_HALF_BITS = _BITS([52] * WIDTH), _BITS([0x3FE6A09E667F3BCD] * WIDTH)
# Adding this rounds a float to a whole number, which then sits in the low bits.
_ROUNDER = 1.5 * 2.0**52
_LN2_HIGH, _LN2_LOW = 0.6931471803691238, 1.9082149292705877e-10
# (exp(r) - 1) / r on |r| <= 0.35: its Taylor series, economised with Chebyshev polynomials.
_EXP_SERIES = (
    1.0000000000000013,
    0.5000000000000007,
    0.1666666666661146,
    0.041666666666565474,
    0.008333333369381786,
    0.001388888893514396,
    0.00019841187462590854,
    2.4801501011907158e-05,
    2.7634140792649413e-06,
    2.762773177636119e-07,
)
_LOG_SERIES = tuple(2 / (2 * power + 1) for power in range(10))


def _polynomial(x: Any, terms: Sequence[Any]) -> Any:
    """Estrin's scheme, whose terms do not wait for each other as Horner's do."""
    while len(terms) > 1:
        pairs = [terms[i : i + 2] for i in range(0, len(terms), 2)]
        terms, x = [x * pair[1] + pair[0] if pair[1:] else pair[0] for pair in pairs], x * x
    return terms[0]


@formula(LANES(LANES))
def exp(x: Any) -> Any:
    """The exponential: 0 below -708, and infinite above 709."""
    rounded = x * math.log2(math.e) + (_ROUNDER + 1023)
    power = rounded - (_ROUNDER + 1023)
    rest = power * -_LN2_LOW + (power * -_LN2_HIGH + x)
    power_of_two = rounded.bitcast(_BITS).shl(_FRACTION_BITS).bitcast(FLOATS)
    value = (_polynomial(rest, _EXP_SERIES) * rest + 1.0) * power_of_two
    return (x < -708.0).select(0.0, (x > 709.0).select(math.inf, value))


@formula(LANES(LANES))
def log(x: Any) -> Any:
    """The natural logarithm. Subnormal numbers count as 0."""
    bits = x.bitcast(_BITS)
    power = bits.sub(_ROOT_HALF_BITS).ashr(_FRACTION_BITS)
    mantissa = bits.sub(power.shl(_FRACTION_BITS)).bitcast(FLOATS)
    ratio = (mantissa - 1.0) / (mantissa + 1.0)
    series = ratio.fmul(_polynomial(ratio * ratio, _LOG_SERIES))  # never fused with the sum below
    value = power.trunc(ir.VectorType(ir.IntType(32), WIDTH)).sitofp(FLOATS) * math.log(2) + series
    value = (x < sys.float_info.min).select(-math.inf, (x < math.inf).select(value, x))
    return (x < 0.0).select(math.nan, value)


@formula(LANES(LANES))
def floor(x: Any) -> Any:
    """The largest whole number that is not above x."""
    return x.apply("floor")


@formula(LANES(LANES, LANES))
def maximum(a: Any, b: Any) -> Any:
    """The larger in each lane, and `b` where either is NaN."""
    return (a > b).select(a, b)


@formula(LANES(LANES, LANES))
def minimum(a: Any, b: Any) -> Any:
    """The smaller in each lane, and `b` where either is NaN."""
    return (a < b).select(a, b)


@formula(types.float64(LANES))
def lane_sum(x: Any) -> Any:
    """The sum of the lanes."""
    return (x[0] + x[1]) + (x[2] + x[3])


@formula(types.float64(LANES))
def lane_max(x: Any) -> Any:
    """The largest of the lanes."""
    return maximum(maximum(x[0], x[1]), maximum(x[2], x[3]))
