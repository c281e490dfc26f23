"""Sparse linear equations on the lanes, by elimination in an order that is planned once.

Lanes cannot pivot apart, so there is no pivoting. In an implicit step a poor pivot spoils the error
estimate, and the shorter step that follows makes the diagonal dominant.
"""

import heapq
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from metaweb_utils.kernels.compile import inlined


class Pattern(NamedTuple):
    """Where the factors' entries lie, row by row. Rows and columns are in the planned order."""

    first: np.ndarray  # entry of each row, and then the number of entries
    diagonal: np.ndarray  # entry of each row
    column: np.ndarray  # of each entry


def bits(mask: int) -> Iterator[int]:
    """The members of a set that is held as the bits of an integer."""
    while mask:
        lowest = mask & -mask
        yield lowest.bit_length() - 1
        mask ^= lowest


def plan(
    size: int, rows: np.ndarray, columns: np.ndarray, budget: float, between: Callable[[], None]
) -> tuple[np.ndarray, Pattern, np.ndarray, int] | None:
    """An order with little fill, its pattern, the entry that holds each given (row, column), and
    the number of multiplications. None if that is over `budget`."""
    linked = [0] * size
    for i, j in zip(rows.tolist(), columns.tolist(), strict=True):
        if i != j:
            linked[i] |= 1 << j
            linked[j] |= 1 << i
    heap = sorted((mask.bit_count(), i) for i, mask in enumerate(linked))
    later: dict[int, list[int]] = {}
    work = 0
    while heap:
        degree, pivot = heapq.heappop(heap)
        if pivot in later or degree != linked[pivot].bit_count():
            continue
        between()
        if (work := work + degree**2) > budget:
            return None
        later[pivot] = list(bits(linked[pivot]))
        for i in later[pivot]:
            linked[i] = (linked[i] | linked[pivot]) & ~(1 << i | 1 << pivot)
            heapq.heappush(heap, (linked[i].bit_count(), i))
    order, own = np.array(list(later)), np.arange(size)
    rank, above = np.argsort(order), np.repeat(own, [len(others) for others in later.values()])
    below = rank[np.array([i for others in later.values() for i in others], int)]
    keys = np.sort(np.concatenate([above * size + below, below * size + above, own * (size + 1)]))
    first, diagonal = np.arange(size + 1) * size, own * (size + 1)
    parts = (np.searchsorted(keys, first), np.searchsorted(keys, diagonal), keys % size)
    entries = np.searchsorted(keys, rank[rows] * size + rank[columns])
    return order, Pattern(*(part.astype(np.uint32) for part in parts)), entries, work


@inlined
def factor(pattern: Pattern, matrix: Any, spare: Any) -> None:
    """Replace the entries by those of L and U, with U's diagonal inverted."""
    first, diagonal, column = pattern.first, pattern.diagonal, pattern.column
    for i in range(len(diagonal)):
        for entry in range(first[i], first[i + 1]):
            spare[column[entry]] = matrix[entry]
        for entry in range(first[i], diagonal[i]):
            pivot = column[entry]
            multiple = spare[pivot] = spare[pivot] * matrix[diagonal[pivot]]
            for other in range(diagonal[pivot] + 1, first[pivot + 1]):
                spare[column[other]] -= multiple * matrix[other]
        spare[i] = 1 / spare[i]
        for entry in range(first[i], first[i + 1]):
            matrix[entry] = spare[column[entry]]


@inlined
def solve(pattern: Pattern, matrix: Any, vector: Any) -> None:
    """Multiply a vector by the inverse of a factored matrix, in place."""
    first, diagonal, column = pattern.first, pattern.diagonal, pattern.column
    for i in range(len(diagonal)):
        total = vector[i]
        for entry in range(first[i], diagonal[i]):
            total -= matrix[entry] * vector[column[entry]]
        vector[i] = total
    for i in range(len(diagonal) - 1, -1, -1):
        total = vector[i]
        for entry in range(diagonal[i] + 1, first[i + 1]):
            total -= matrix[entry] * vector[column[entry]]
        vector[i] = total * matrix[diagonal[i]]
