"""Poisson counts from alias tables, for loops that would spend most of their time drawing them.

Sums of Poisson counts are Poisson, so a mean is split into a multiple of 8 and a multiple of 1/16,
each with a table. The caller deals with what is left below 1/16.
"""

import math
from typing import Any

import numba
import numpy as np

from metaweb_utils.kernels.compile import higher_order

PARTS = 16  # means are counted in sixteenths
_FINE, _COARSE = 8 * PARTS, 16  # rows of each kind; the largest mean is 128
_COLUMNS = 256  # a count beyond this has a chance under 1e-22
_BITS = 18  # of the chance to keep a column: two look-ups share the 53 bits of one uniform
_LARGE = 1024 * PARTS  # from here on, rejection sampling is quicker than adding counts up


def alias_tables() -> np.ndarray:
    """Walker's tables. An entry is the chance that its column is kept, then 8 bits of alias."""
    means = np.append(np.arange(_FINE), np.arange(_COARSE + 1) * _FINE) / PARTS
    weight, rows = np.zeros((len(means), _COLUMNS)), np.arange(len(means))
    weight[:, 0] = [_COLUMNS * math.exp(-mean) for mean in means]
    for count in range(1, _COLUMNS):
        weight[:, count] = weight[:, count - 1] * means / count
    tables = np.zeros(weight.shape, np.uint32)
    for _ in range(_COLUMNS):
        # Read as unsigned integers, floats keep their order, but the -1 of a used column is last.
        light, heavy = weight.view(np.uint64).argmin(axis=1), weight.argmax(axis=1)
        tables[rows, light] = np.rint(weight[rows, light] * 2**_BITS) * _COLUMNS + heavy
        weight[rows, heavy] = np.maximum(weight[rows, heavy] + weight[rows, light] - 1, 0.0)
        weight[rows, light] = -1.0
    return tables


@higher_order
def _look_up(tables: np.ndarray, row: int, bits: int) -> int:
    column, chance = bits & (_COLUMNS - 1), (bits >> 8) & (2**_BITS - 1)
    entry = np.int64(tables[np.uint64(row), column])
    alias = entry & (_COLUMNS - 1)
    # Arithmetic in place of a branch, which no processor could predict.
    return alias + ((column - alias) & ((chance - (entry >> 8)) >> 63))


@numba.njit(_nrt=True)
def _by_rejection(mean: float, rng: Any) -> int:
    """NumPy's own sampler. It allocates, which an `inlined` function may not."""
    return rng.poisson(mean)


@higher_order
def poisson(tables: np.ndarray, parts: int, rng: Any) -> int:
    """A Poisson count whose mean is parts / PARTS."""
    if parts >= _LARGE:
        return _by_rejection(parts / PARTS, rng)
    bits = np.int64(rng.random() * 2.0**53)
    if parts < _FINE:
        return _look_up(tables, parts, bits)
    fine, coarse = parts % _FINE, parts // _FINE
    count = _look_up(tables, fine, bits)
    count += _look_up(tables, _FINE + coarse % _COARSE, bits >> (8 + _BITS))
    for _ in range(coarse // _COARSE):
        count += _look_up(tables, _FINE + _COARSE, np.int64(rng.random() * 2.0**53))
    return count
