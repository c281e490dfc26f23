"""Poisson counts from alias tables, for loops that would spend most of their time drawing them.

Sums of Poisson counts are Poisson, so a mean is split into a multiple of 8 and a multiple of 1/16,
each with a table. The caller deals with what is left below 1/16.
"""

import math
from typing import Any

import numba
import numpy as np

from metaweb_utils.kernels.compile import kernel, routine

PARTS = 16  # means are counted in sixteenths
_FINE, _COARSE = 8 * PARTS, 16  # rows of each kind; the largest mean is 128
_COLUMNS = 256  # a count beyond this has a chance under 1e-22
_LARGE = 1024 * PARTS  # from here on, rejection sampling is quicker than adding counts up


@kernel
def alias_tables() -> np.ndarray:
    """Walker's tables. An entry is a column's alias plus the chance that the column is kept."""
    tables = np.zeros((_FINE + _COARSE + 1, _COLUMNS))
    weight = np.zeros(_COLUMNS)
    for row in range(len(tables)):
        mean = row / PARTS if row < _FINE else (row - _FINE) * _FINE / PARTS
        weight[0] = _COLUMNS * math.exp(-mean)
        for count in range(1, _COLUMNS):
            weight[count] = weight[count - 1] * mean / count
        for _ in range(_COLUMNS):
            light = heavy = -1
            for count in range(_COLUMNS):
                if weight[count] >= 0:
                    light = count if light < 0 or weight[count] < weight[light] else light
                    heavy = count if heavy < 0 or weight[count] > weight[heavy] else heavy
            tables[row, light] = heavy + min(weight[light], 1 - 1e-13)
            weight[heavy] = max(weight[heavy] + weight[light] - 1, 0.0)
            weight[light] = -1.0
    return tables


@routine
def _look_up(tables: np.ndarray, row: int, uniform: float) -> int:
    column = np.uint32(uniform * _COLUMNS)
    entry = tables[np.uint32(row), column]
    alias = np.uint32(entry)
    return int(column if uniform * _COLUMNS - column < entry - alias else alias)


@numba.njit(_nrt=True)
def _by_rejection(mean: float, rng: Any) -> int:
    """NumPy's own sampler. It allocates, which a routine may not."""
    return rng.poisson(mean)


@routine
def poisson(tables: np.ndarray, parts: int, rng: Any) -> int:
    """A Poisson count whose mean is parts / PARTS."""
    if parts >= _LARGE:
        return _by_rejection(parts / PARTS, rng)
    count = _look_up(tables, parts % _FINE, rng.random())
    coarse = parts // _FINE
    while coarse > 0:
        count += _look_up(tables, _FINE + min(coarse, _COARSE), rng.random())
        coarse -= _COARSE
    return count
