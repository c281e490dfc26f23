"""The equations of two consumers on two patches, and their Jacobian.

Densities can fall below 1e-1000 and return, so the state is ln R_1 and ln R_2, then two numbers for
each consumer. A mobile one has the logarithm of its total, and its share in patch 1. A sedentary
one has no migrants to hold that share away from 0 and 1, so it has ln C_1 and ln C_2 instead.
"""

from typing import Any

from metaweb_utils.kernels.compile import generic, routine
from metaweb_utils.kernels.lane_math import exp, log, maximum
from metaweb_utils.kernels.lanes import any_lane, splat, where

VARIABLES = tuple(range(6))
SUPERIOR, INFERIOR = 2, 4  # where each consumer starts in the state
ABSENT = -1e8  # a logarithm that no run is long enough to climb back from

# The constants of a system. A consumer's trait is at the trait's index plus SUPERIOR or INFERIOR.
CROWDING_1, CROWDING_2, MORTALITY, EXPONENT, COST, LOG_THRESHOLD = range(6)
ENCOUNTER, MOBILITY, HANDLING, RULE = 4, 5, 8, 9
CONSTANTS = 14
RULES = ("random", "fitness", "growth")
_RANDOM, _FITNESS, _GROWTH = range(3)


@generic
def feeding(constants: Any, who: int, resource: Any) -> tuple[Any, Any]:
    """Intake f, and the share of time left for searching, 1 - h f."""
    encounters = constants[who + ENCOUNTER] * resource
    searching = 1 / (1 + constants[who + HANDLING] * encounters)
    return encounters * searching, searching


@generic
def _steepness(gap: Any, exponent: Any) -> Any:
    """|gap| ** (exponent - 1), sparing the logarithm in the two usual cases."""
    power = where(exponent == 1, 1.0, abs(gap))
    unusual = (exponent != 1) & (exponent != 2)
    if any_lane(unusual):
        power = where(unusual, exp((exponent - 1) * log(abs(gap))), power)
    return power


@generic
def departures(constants: Any, who: int, f1: Any, f2: Any) -> tuple[Any, Any]:
    """The rate per head of leaving patch 1, and of leaving patch 2."""
    d, h, rule = constants[who + MOBILITY], constants[who + HANDLING], constants[who + RULE]
    gap = h * (f2 - f1)
    pull = gap * _steepness(gap, constants[EXPONENT])
    urge1 = where(rule == _FITNESS, maximum(pull, 0.0), where(rule == _GROWTH, 1 - h * f1, 1.0))
    urge2 = where(rule == _FITNESS, maximum(-pull, 0.0), where(rule == _GROWTH, 1 - h * f2, 1.0))
    return d * urge1, d * urge2


@generic
def _densities(y: Any, who: int, sedentary: Any) -> tuple[Any, Any, Any]:
    """C_1, C_2, and the share in patch 1 of what y[who] counts."""
    share = where(sedentary, 1.0, y[who + 1])
    total = exp(y[who])
    c2 = total * (1 - share)
    if any_lane(sedentary):
        c2 = where(sedentary, exp(y[who + 1]), c2)
    return total * share, c2, share


@routine
def rates(constants: Any, y: Any, dy: Any) -> None:
    """The derivative of the state."""
    r1, r2 = exp(y[0]), exp(y[1])
    growth1, growth2 = 1 - r1 * constants[CROWDING_1], 1 - r2 * constants[CROWDING_2]
    m, cost = constants[MORTALITY], constants[COST]
    for who in range(SUPERIOR, INFERIOR + 1, 2):
        sedentary = constants[who + MOBILITY] == 0
        c1, c2, p = _densities(y, who, sedentary)
        f1, searching1 = feeding(constants, who, r1)
        f2, searching2 = feeding(constants, who, r2)
        growth1 -= constants[who + ENCOUNTER] * c1 * searching1
        growth2 -= constants[who + ENCOUNTER] * c2 * searching2

        a1, a2 = departures(constants, who, f1, f2)
        q = 1 - p
        lost = cost * (a1 * p + a2 * q)
        dy[who] = p * f1 + q * f2 - m - lost
        shift = p * q * (f1 - f2) - a1 * p + (1 - cost) * a2 * q + p * lost
        dy[who + 1] = where(sedentary, f2 - m, shift)
    dy[0], dy[1] = growth1, growth2


@routine
def jacobian(constants: Any, y: Any, matrix: Any) -> None:
    """The derivatives of `rates`."""
    for i in range(len(VARIABLES)):
        for j in range(len(VARIABLES)):
            matrix[i, j] = splat(0.0)
    r1, r2 = exp(y[0]), exp(y[1])
    matrix[0, 0], matrix[1, 1] = -r1 * constants[CROWDING_1], -r2 * constants[CROWDING_2]
    cost = constants[COST]
    for who in range(SUPERIOR, INFERIOR + 1, 2):
        e, h = constants[who + ENCOUNTER], constants[who + HANDLING]
        d, rule = constants[who + MOBILITY], constants[who + RULE]
        sedentary = d == 0
        c1, c2, p = _densities(y, who, sedentary)
        f1, searching1 = feeding(constants, who, r1)
        f2, searching2 = feeding(constants, who, r2)
        matrix[0, 0] += e * searching1 * c1 * h * f1
        matrix[1, 1] += e * searching2 * c2 * h * f2
        matrix[0, who] = -e * searching1 * c1
        matrix[1, who] = where(sedentary, 0.0, -e * searching2 * c2)
        matrix[0, who + 1] = where(sedentary, 0.0, -e * searching1 * (c1 + c2))
        matrix[1, who + 1] = e * searching2 * where(sedentary, -c2, c1 + c2)

        # How each departure rate answers to intake in the other patch, and in its own.
        gap = h * (f2 - f1)
        slope = d * h * constants[EXPONENT] * _steepness(gap, constants[EXPONENT])
        there1 = where((rule == _FITNESS) & (gap > 0), slope, 0.0)
        there2 = where((rule == _FITNESS) & (gap <= 0), slope, 0.0)
        sated = where(rule == _GROWTH, -d * h, 0.0)
        here1, here2 = sated - there1, sated - there2

        a1, a2 = departures(constants, who, f1, f2)
        q = 1 - p
        df1, df2 = f1 * searching1, f2 * searching2  # by ln R
        matrix[who, 0] = df1 * (p - cost * (p * here1 + q * there2))
        matrix[who, 1] = df2 * (q - cost * (p * there1 + q * here2))
        matrix[who, who + 1] = where(sedentary, 0.0, f1 - f2 - cost * (a1 - a2))
        by_a1, by_a2 = p * (cost * p - 1), q * (1 - cost * q)
        by_share = (q - p) * (f1 - f2) + a1 * (2 * cost * p - 1) + a2 * (2 * cost * q - 1)
        matrix[who + 1, 0] = df1 * (p * q + by_a1 * here1 + by_a2 * there2)
        matrix[who + 1, 1] = df2 * where(sedentary, 1.0, by_a1 * there1 + by_a2 * here2 - p * q)
        matrix[who + 1, who + 1] = where(sedentary, 0.0, by_share)
