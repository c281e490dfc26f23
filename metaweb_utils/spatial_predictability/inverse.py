"""Net effects, -J^-1: of any matrix by a dense inverse, and along a web's links by blocks.

The block inverse runs Gaussian elimination down the species, and the recurrence of Takahashi back
up. That overwrites every stored block with the same block of the inverse, and never forms the
others. Nothing is pivoted, so the result is checked, and the dense inverse settles any doubt.
"""

from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from metaweb_utils.kernels.compile import inlined, kernel
from metaweb_utils.kernels.lanes import WIDTH, load, splat, store
from metaweb_utils.sweep.measures import check_interrupt, off_turn

_EPSILON = np.finfo(float).eps
_MAX_CONDITION = 1e10
_RESIDUAL = 1e-9
_UNPIVOTED = 3e-11  # what may be lost for want of pivoting; an entry can err by 30 times this
_WORK_PER_CALL = 2_000_000_000  # multiplications
_LARGE_CORE = 24
_CANCELLED = 1e-13  # a sum that is this much smaller than its terms has no sign


class NoResultError(ValueError):
    """A community has no result that can be trusted. `status` says why, as a sweep reports it."""

    def __init__(self, status: str) -> None:
        super().__init__(status)
        self.status = status

    def __str__(self) -> str:
        if self.status not in ("singular", "ill_conditioned"):
            return f"these equations fail for this community ({self.status})"
        return f"the jacobian is {self.status.replace('_', '-')}, so its net effects are undefined"


def square_matrix(jacobian: Any) -> np.ndarray:
    """A user's Jacobian as a checked array."""
    rows, columns = getattr(jacobian, "index", None), getattr(jacobian, "columns", None)
    if rows is not None and columns is not None and set(rows) == set(columns):
        jacobian = jacobian.loc[:, rows]  # a DataFrame may list its columns in another order
    try:
        matrix = np.asarray(jacobian)
        if matrix.dtype.kind not in "iufO":
            raise TypeError
        matrix = matrix.astype(float)
    except (TypeError, ValueError):
        raise ValueError("jacobian must be a square table of real numbers") from None
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or matrix.size == 0:
        raise ValueError(f"jacobian must be a square table, not of shape {matrix.shape}")
    if not np.isfinite(matrix).all():
        row, column = np.argwhere(~np.isfinite(matrix))[0]
        raise ValueError(f"jacobian must be finite, but [{row}, {column}] is {matrix[row, column]}")
    return matrix


def net_effects(jacobian: Any) -> np.ndarray:
    """-J^-1: entry (i, j) is the lasting response of i to a small sustained input of j.

    An entry no larger than its own rounding error is exactly zero. A singular or badly
    conditioned Jacobian raises `ValueError`. Stability is not checked.
    """
    matrix = square_matrix(jacobian)
    try:
        net = -np.linalg.inv(matrix)
    except np.linalg.LinAlgError:
        raise NoResultError("singular") from None
    with np.errstate(all="ignore"):
        size = np.abs(matrix) @ np.abs(net)
        residual = np.abs(matrix @ net + np.eye(len(net)))
        # The diagonal of |J||J^-1| measures nearness to singularity in any choice of units.
        if not (size.diagonal().max() < _MAX_CONDITION and residual.diagonal().max() < 1e-4):
            raise NoResultError("ill_conditioned")
        error = np.abs(net) @ (2 * residual + 8 * _EPSILON * size)
    net[np.abs(net) <= error] = 0
    return net


def sign_changes(jacobian: Any, misjudged: Any) -> np.ndarray:
    """Where the net effects of two Jacobians have opposite signs. A zero has no sign."""
    true, predicted = net_effects(jacobian), net_effects(misjudged)
    if true.shape != predicted.shape:
        raise ValueError(f"the two jacobians differ in size: {len(true)} and {len(predicted)}")
    return np.sign(true) * np.sign(predicted) < 0


class Jacobian(NamedTuple):
    """J in blocks. Block e is the effect of species `columns[e]` on species `rows[e]`.

    Each species' own block comes first, then those of the links, and then any others. Every block
    has its mirror image among them.
    """

    blocks: np.ndarray  # (block, patch, source patch)
    rows: np.ndarray
    columns: np.ndarray

    def dense(self) -> np.ndarray:
        """The whole matrix in the paper's order: patch by patch, and species within each."""
        n_patches, n_species = self.blocks.shape[1], self.rows.max() + 1
        matrix = np.zeros((n_patches, n_species, n_patches, n_species))
        matrix[:, self.rows, :, self.columns] = self.blocks
        return matrix.reshape(n_patches * n_species, -1)


class Copies(NamedTuple):
    """Copies of a Jacobian, which differ at some `places` of its flattened blocks."""

    jacobian: Jacobian
    places: np.ndarray
    values: np.ndarray  # (copy, place)

    def dense(self, copy: int) -> np.ndarray:
        blocks = self.jacobian.blocks.copy()
        blocks.put(self.places, self.values[copy])
        return self.jacobian._replace(blocks=blocks).dense()


def link_effects(copies: Copies, scored: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each copy's `scored` blocks of -J^-1, (copy, link, patch, pressed patch), and its status."""
    count, n_patches = len(copies.values), copies.jacobian.blocks.shape[1]
    links, statuses = np.nonzero(scored), np.full(count, "ok", object)
    effects, trusted = np.zeros((count, len(links[0]), n_patches, n_patches)), np.zeros(count, bool)
    if n_patches > 1:  # or else there are no blocks to exploit
        _by_blocks(copies, links, effects, trusted)
    for k in np.flatnonzero(~trusted).tolist():
        try:
            with off_turn():
                net = net_effects(copies.dense(k)).reshape(2 * (n_patches, len(scored)))
            effects[k] = net[:, links[0], :, links[1]]
        except NoResultError as error:
            effects[k], statuses[k] = np.nan, error.status
    return effects, statuses


@kernel
def responses(effects: np.ndarray, here: bool, elsewhere: bool, pooled: bool) -> np.ndarray:
    """Sum `link_effects` over presses in the responding patch, in the others, or in both.

    The result is by copy, link and responding patch, or has their mean if `pooled`.
    """
    n_copies, n_links, n_patches, _ = effects.shape
    result = np.zeros((n_copies, n_links, 1 if pooled else n_patches))
    for copy, link, group in np.ndindex(result.shape):
        total = size = 0.0
        for patch in range(n_patches) if pooled else range(group, group + 1):
            for source in range(n_patches) if elsewhere else range(patch, patch + 1):
                if here or source != patch:
                    total += effects[copy, link, patch, source]
                    size += abs(effects[copy, link, patch, source])
        if abs(total) > _CANCELLED * size:
            result[copy, link, group] = total / (n_patches if pooled else 1)
    return result


def _by_blocks(copies: Copies, links: Any, effects: np.ndarray, trusted: np.ndarray) -> None:
    """Fill in each copy's `effects`, and whether they can be trusted."""
    blocks, rows, columns = copies.jacobian
    n, size = rows.max() + 1, blocks.shape[1]
    stored, padded = np.zeros((n, n), bool), size + -size % WIDTH
    stored[rows, columns] = True
    order, later = _plan(stored)
    slot, degrees = stored.cumsum().reshape(n, n) - 1, later.sum(axis=1)
    # Block (i, j) of the net effects is `net[slot[i, j]]`, and is padded to whole lanes.
    net, work = np.zeros((2, np.count_nonzero(stored), padded, padded))
    state, results = (blocks.copy(), net, work, slot, order, later), (slot[links], effects, trusted)
    per_call = 1 + _WORK_PER_CALL // (2 * (int(degrees.max()) + 1) ** 2 * padded**3)

    def take_steps(start: int, stop: int) -> None:
        for first in range(start, stop, per_call):
            check_interrupt()
            _take_steps(copies, state, results, first, min(first + per_call, stop))

    # Elimination ends on a core of species that are all linked. LAPACK is faster on a big one.
    core, done, n_steps = order[1:][degrees[1:] == np.arange(n - 1)[::-1]], 0, 2 * n * len(effects)
    with off_turn():
        for pause in range(n - len(core), n_steps, 2 * n) if len(core) >= _LARGE_CORE else ():
            take_steps(done, pause)
            part, done = np.s_[slot[np.ix_(core, core)], :size, :size], pause + 2 * len(core)
            matrix = net[part].swapaxes(1, 2)
            with suppress(np.linalg.LinAlgError):  # the check will fail
                inverted = np.linalg.inv(matrix.reshape(len(core) * size, -1))
                net[part] = inverted.reshape(matrix.shape).swapaxes(1, 2)
        take_steps(done, n_steps)


@kernel
def _plan(stored: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Order the species by minimum degree, and add to `stored` the few blocks that then fill in.

    It also marks, for each step, the later species that are linked to that step's.
    """
    n, degree = len(stored), stored.sum(axis=1)
    order, later = np.zeros(n, np.int64), np.zeros((n, n), np.bool_)
    for step in range(n):
        pivot = order[step] = degree.argmin()
        degree[pivot] = n + 1  # so that it is not chosen again
        for other in range(n):
            later[step, other] = stored[pivot, other] and degree[other] <= n
        rest = np.flatnonzero(later[step])
        for i in rest:
            for j in rest:
                degree[i] += not stored[i, j]
                stored[i, j] = True
            degree[i] -= 1
    return order, later


@kernel
def _take_steps(copies: Copies, state: Any, results: Any, first: int, last: int) -> None:
    """Take some of the steps, of which each copy has 2n: n down, and then n back up."""
    blocks, net, work, slot, order, later = state
    (_, rows, columns), (wanted, effects, trusted) = copies.jacobian, results
    n, size = len(slot), blocks.shape[1]
    for number in range(first, last):
        copy, turn = divmod(number, 2 * n)
        if turn == 0:
            for k, place in enumerate(copies.places):
                blocks.flat[place] = copies.values[copy, k]
            net.fill(0.0)
            for entry in range(len(blocks)):
                _copy(net[slot[rows[entry], columns[entry]]], -1.0, blocks[entry], size)
        step = min(turn, 2 * n - 1 - turn)
        pivot, rest = order[step], np.flatnonzero(later[step])
        if turn < n:
            _eliminate(net, work, slot, size, pivot, rest)
        else:
            _substitute(net, work, slot, size, pivot, rest)
        if turn == 2 * n - 1:
            trusted[copy] = _is_trustworthy(net, slot, blocks, rows, columns)
            for link, place in enumerate(wanted):
                _copy(effects[copy, link], 1.0, net[place], size)


@inlined
def _copy(target: Any, sign: float, source: Any, size: int) -> None:
    for i in range(size):
        for j in range(size):
            target[i, j] = sign * source[i, j]


@inlined
def _eliminate(blocks: Any, work: Any, slot: Any, size: int, pivot: int, rest: Any) -> None:
    """Invert the pivot's own block, and pass its effects on to the species that are left."""
    corner = blocks[slot[pivot, pivot]]
    for k in range(size):
        reciprocal = 1 / corner[k, k]
        corner[k, k] = 1.0
        for j in range(size):
            corner[k, j] *= reciprocal
        for i in range(size):
            if i != k:
                factor = corner[i, k]
                for j in range(0, size, WIDTH):  # LLVM would leave so short a loop unvectorised
                    store(corner[i][j:], load(corner[i][j:]) - factor * load(corner[k][j:]))
                corner[i, k] = -factor * reciprocal
    for j in rest:
        row, column = work[slot[pivot, j]], work[slot[j, pivot]]
        _multiply(row, False, 1.0, corner, blocks[slot[pivot, j]], size)
        _multiply(column, False, 1.0, blocks[slot[j, pivot]], corner, size)
        for i in rest:
            _multiply(blocks[slot[i, j]], True, -1.0, blocks[slot[i, pivot]], row, size)


@inlined
def _substitute(blocks: Any, work: Any, slot: Any, size: int, pivot: int, rest: Any) -> None:
    """Find the pivot's row and column of the inverse, from the blocks among the later species."""
    for j in rest:
        beside, below = blocks[slot[pivot, j]], blocks[slot[j, pivot]]
        for k in rest:
            _multiply(beside, k != rest[0], -1.0, work[slot[pivot, k]], blocks[slot[k, j]], size)
            _multiply(below, k != rest[0], -1.0, blocks[slot[j, k]], work[slot[k, pivot]], size)
        _multiply(blocks[slot[pivot, pivot]], True, -1.0, work[slot[pivot, j]], below, size)


@inlined
def _multiply(total: Any, keep: bool, sign: float, a: Any, b: Any, size: int) -> None:
    """Put sign * a @ b in `total`, or add it if `keep`. Tiles of 4 x 4 stay in registers."""
    for i in range(0, size, 4):
        a0, a1, a2, a3 = a[i], a[i + 1], a[i + 2], a[i + 3]
        for j in range(0, size, WIDTH):
            sum0 = sum1 = sum2 = sum3 = splat(0.0)
            for k in range(size):
                row = load(b[k][j:])
                sum0 += a0[k] * row
                sum1 += a1[k] * row
                sum2 += a2[k] * row
                sum3 += a3[k] * row
            for below, sums in enumerate((sum0, sum1, sum2, sum3)):
                part = total[i + below][j:]
                store(part, load(part) + sign * sums if keep else sign * sums)


@kernel
def _is_trustworthy(net: Any, slot: Any, blocks: Any, rows: Any, columns: Any) -> bool:
    """Whether J times these net effects has -1 on its diagonal, and no link's sign is in doubt."""
    n_patches, nearest_zero = blocks.shape[1], np.inf
    product, size = np.zeros((len(slot), n_patches)), np.zeros((len(slot), n_patches))
    for entry, block in enumerate(blocks):
        i, j = rows[entry], columns[entry]
        for patch in range(n_patches):
            for source in range(n_patches):
                if block[patch, source] != 0:
                    term = block[patch, source] * net[slot[j, i], source, patch]
                    product[i, patch] += term
                    size[i, patch] += abs(term)
            ends = net[slot[i, i], patch, patch] * net[slot[j, j], patch, patch]
            path = abs(ends * block[patch, patch])
            if i != j and path > 0:
                nearest_zero = min(nearest_zero, abs(net[slot[i, j], patch, patch]) / path)
    for i, patch in np.ndindex(size.shape):
        rounding = _EPSILON * size[i, patch]
        error = abs(product[i, patch] + 1) + rounding
        allowed = min(_RESIDUAL, _UNPIVOTED + 100 * rounding)
        if not (error < allowed and 1e3 * error < nearest_zero):
            return False
    return True
