"""Selected blocks of the inverse of a matrix that is sparse by blocks.

Block (i, j) is `blocks[slot[i, j]]`. Gaussian elimination runs down the block rows, and the
recurrence of Takahashi runs back up. That overwrites every stored block with the same block of
the inverse, and never forms the others. Nothing is pivoted, so the caller checks the result.
"""

from typing import Any

import numpy as np

from metaweb_utils.kernels.compile import inlined, kernel
from metaweb_utils.kernels.lanes import LANE_NUMBERS, WIDTH, load, splat, store, where


@kernel
def plan(n: int, rows: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, ...]:
    """Order n block rows by minimum degree, which keeps the fill small.

    `rows` and `columns` list the blocks off the diagonal, each with its mirror image.
    Returns the slots, the number of neighbours that each step has left, and a row for each step
    that holds its pivot and then those neighbours.
    """
    left = np.zeros((n, n), np.bool_)
    slot = np.zeros((n, n), np.int64)
    fronts = np.zeros((n, n), np.int64)
    degrees = np.zeros(n, np.int64)
    count = np.zeros(n, np.int64)
    for entry in range(len(rows)):
        left[rows[entry], columns[entry]] = True
        count[rows[entry]] += 1
    used = 0
    for step in range(n):
        pivot = 0
        for i in range(n):
            if count[i] < count[pivot]:
                pivot = i
        count[pivot] = n
        fronts[step, 0] = pivot
        slot[pivot, pivot] = used
        used += 1
        for i in range(n):
            if left[pivot, i]:
                left[i, pivot] = False
                count[i] -= 1
                degrees[step] += 1
                fronts[step, degrees[step]] = i
                slot[pivot, i], slot[i, pivot] = used, used + 1
                used += 2
        for i in fronts[step, 1 : degrees[step] + 1]:
            for j in fronts[step, 1 : degrees[step] + 1]:
                if i != j and not left[i, j]:
                    left[i, j] = True
                    count[i] += 1
    return slot, degrees, fronts


@kernel
def negated(given: np.ndarray, slots: np.ndarray, count: int) -> np.ndarray:
    """Minus the given blocks, in their slots among `count`. The rest are zero, for the fill."""
    values = given.reshape(len(given), -1)
    blocks = np.zeros((count, values.shape[1]))
    for entry, slot in enumerate(slots):
        for k in range(values.shape[1]):
            blocks[slot, k] = -values[entry, k]
    return blocks.reshape(count, *given.shape[1:])


@inlined
def _subtract(row: np.ndarray, factor: float, other: np.ndarray) -> None:
    whole = len(row) - len(row) % WIDTH  # LLVM would leave so short a loop unvectorised
    for j in range(0, whole, WIDTH):
        store(row[j:], load(row[j:]) - factor * load(other[j:]))
    for j in range(whole, len(row)):
        row[j] -= factor * other[j]


@inlined
def _invert_block(block: np.ndarray) -> None:
    size = len(block)
    for k in range(size):
        pivot_row = block[k]
        reciprocal = 1 / pivot_row[k]
        pivot_row[k] = 1.0
        for j in range(size):
            pivot_row[j] *= reciprocal
        for i in range(size):
            if i != k:
                factor = block[i, k]
                _subtract(block[i], factor, pivot_row)
                block[i, k] = -factor * reciprocal


@inlined
def _add_product(total: np.ndarray, sign: float, a: np.ndarray, b: np.ndarray) -> None:
    size = len(a)
    if size < WIDTH:
        for i in range(size):
            for j in range(size):
                product = 0.0
                for k in range(size):
                    product += a[i, k] * b[k, j]
                total[i, j] += sign * product
        return
    # Tiles of 4 x 4 stay in registers. The last of a row or column may overlap its neighbour.
    for top in range(0, size, WIDTH):
        i = min(top, size - WIDTH)
        a0, a1, a2, a3 = a[i], a[i + 1], a[i + 2], a[i + 3]
        for left in range(0, size, WIDTH):
            j = min(left, size - WIDTH)
            sum0 = sum1 = sum2 = sum3 = splat(0.0)
            for k in range(size):
                row = load(b[k][j:])
                sum0 += a0[k] * row
                sum1 += a1[k] * row
                sum2 += a2[k] * row
                sum3 += a3[k] * row
            signs = where(load(LANE_NUMBERS) >= left - j, sign, 0.0)
            _add(total[i][j:], signs, sum0, i >= top)
            _add(total[i + 1][j:], signs, sum1, i + 1 >= top)
            _add(total[i + 2][j:], signs, sum2, i + 2 >= top)
            _add(total[i + 3][j:], signs, sum3, True)


@inlined
def _add(row: np.ndarray, signs: Any, sums: Any, wanted: bool) -> None:
    if wanted:
        store(row, load(row) + signs * sums)


@inlined
def _clear(block: np.ndarray) -> None:
    for k in range(block.size):
        block.flat[k] = 0.0


@kernel
def invert_selected(
    blocks: np.ndarray,
    work: np.ndarray,
    slot: np.ndarray,
    degrees: np.ndarray,
    fronts: np.ndarray,
    first: int,
    last: int,
) -> None:
    """Take steps `first` to `last` of the 2n: n down, then n back up. `work` is like `blocks`."""
    n = len(slot)
    for turn in range(first, last):
        step = min(turn, 2 * n - 1 - turn)
        pivot, rest = fronts[step, 0], fronts[step, 1 : degrees[step] + 1]
        corner = blocks[slot[pivot, pivot]]
        if turn < n:
            _invert_block(corner)
        for j in rest:
            beside, below = blocks[slot[pivot, j]], blocks[slot[j, pivot]]
            row, column = work[slot[pivot, j]], work[slot[j, pivot]]
            _clear(row if turn < n else beside)
            _clear(column if turn < n else below)
            if turn < n:
                _add_product(row, 1.0, corner, beside)
                _add_product(column, 1.0, below, corner)
                for i in rest:
                    _add_product(blocks[slot[i, j]], -1.0, blocks[slot[i, pivot]], row)
                continue
            for k in rest:
                _add_product(beside, -1.0, work[slot[pivot, k]], blocks[slot[k, j]])
                _add_product(below, -1.0, blocks[slot[j, k]], work[slot[k, pivot]])
            _add_product(corner, -1.0, row, below)
