"""A whole system's rates and Jacobian at a point, and a plan for solving with that Jacobian.

An unknown is one variable on one patch, numbered `variable * patches + patch`.
"""

import functools
import math
from typing import Any

import numpy as np
import scipy

from metaweb_utils.kernels import sparse_lu
from metaweb_utils.kernels.calls import linker_for
from metaweb_utils.kernels.lanes import WIDTH, lane_zeros
from metaweb_utils.kernels.tracing.derivative import dependence
from metaweb_utils.kernels.tracing.graph import Input
from metaweb_utils.model.dynamics import Site
from metaweb_utils.model.kernel import slopes
from metaweb_utils.model.kernel.context import Linear
from metaweb_utils.model.kernel.slopes import Equations
from metaweb_utils.model.layout import Layout
from metaweb_utils.model.values import Values
from metaweb_utils.sweep.measures import check_interrupt

MOST_UNKNOWNS = 20_000
MOST_ENTRIES = 2_000_000
MOST_MULTIPLICATIONS = 200_000_000  # in one factorisation


def _evaluate(equations: Equations, y: np.ndarray, dy: np.ndarray, tangent: bool) -> None:
    """Put the rates at the state y in dy. With `tangent`, both hold tangents too."""
    context = slopes.Evaluation(equations, y, dy, tangent)
    linker_for(context).run(slopes.evaluate, context)


def _links(site: Site, kind: int) -> np.ndarray:
    """Each (result, input) of a site that has a slope."""
    found = dependence(site.values, kind)
    pairs = [(i, j) for i, mask in enumerate(found) for j in sparse_lu.bits(mask)]
    return np.array(pairs, int).reshape(-1, 2).T


class Sparsity:
    """`rows` and `columns` list the entries that may differ from 0."""

    def __init__(self, layout: Layout) -> None:
        self.layout, dynamics, patches = layout, layout.dynamics, layout.n_patches
        self.size = dynamics.n_variables * patches
        self.row, self.lane = layout.row.ravel(), np.tile(layout.job, dynamics.n_variables)
        self.tangent_row = self.row + (self.row // layout.width + 1) * layout.width

        i, j = _links(dynamics.local, Input.STATE)
        own, parts = np.arange(patches), [(i, j, np.arange(patches), np.arange(patches))]
        if dynamics.flow is not None:
            ends = {Input.STATE: layout.source, Input.THERE: layout.target}
            for kind, end in ends.items():
                k, j = _links(dynamics.flow, kind)
                movers = np.array(dynamics.movers)[k]
                parts.append((movers, j, layout.source, end))
                if dynamics.jumps is None:
                    parts.append((movers, j, layout.target, end))
        self.too_large = (
            self.size > MOST_UNKNOWNS
            or sum(len(p[0]) * len(p[2]) for p in parts) > 4 * MOST_ENTRIES
        )
        if self.too_large:
            return
        if layout.lanes_are_patches:
            rows = np.concatenate([(i[:, None] * len(own) + u).ravel() for i, _, u, _ in parts])
            columns = np.concatenate([(j[:, None] * len(own) + v).ravel() for _, j, _, v in parts])
        else:
            rows, columns = np.argsort(self.row)[i], np.argsort(self.row)[j]
        self.rows, self.columns = np.divmod(np.unique(rows * self.size + columns), self.size)

    @functools.cached_property
    def colours(self) -> np.ndarray:
        """For each unknown, the first colour that no other unknown of its rows has."""
        order = np.argsort(self.columns, kind="stable")
        touched = np.split(
            self.rows[order], np.searchsorted(self.columns[order], range(1, self.size))
        )
        in_row, colours = [0] * self.size, []
        for rows in map(np.ndarray.tolist, touched):
            taken = 0
            for i in rows:
                taken |= in_row[i]
            free = ~taken & (taken + 1)
            for i in rows:
                in_row[i] |= free
            colours.append(free.bit_length() - 1)
        return np.array(colours)

    def matrix_at(self, equations: Equations, state: np.ndarray) -> Any:
        """A sparse array, at a state of shape (rows, lanes). Of runs, the first lane's."""
        layout, values = self.layout, np.empty(len(self.rows))
        point, slope = lane_zeros(2, 2 * layout.rows)
        halves = point.reshape(layout.blocks, 2, layout.width, WIDTH)
        halves[:, 0] = state.reshape(layout.blocks, layout.width, WIDTH)
        for colour in range(self.colours.max() + 1):
            check_interrupt()
            seeded = self.colours == colour
            halves[:, 1] = 0
            point[self.tangent_row[seeded], self.lane[seeded]] = 1
            _evaluate(equations, point, slope, True)
            rows = self.rows[seeded[self.columns]]
            values[seeded[self.columns]] = slope[self.tangent_row[rows], self.lane[rows]]
        return scipy.sparse.csc_array((values, (self.rows, self.columns)), (self.size, self.size))

    @functools.cached_property
    def _plan(self) -> tuple[np.ndarray, sparse_lu.Pattern, int] | None:
        if self.too_large or len(self.rows) > MOST_ENTRIES:
            return None
        return sparse_lu.plan(
            self.size, self.rows, self.columns, MOST_MULTIPLICATIONS, check_interrupt
        )

    def step_cost(self, rates_cost: float) -> float:
        """About how many operations an implicit step takes. Infinite past the limits of size."""
        if self._plan is None:
            return math.inf
        _, pattern, multiplications = self._plan
        solving = 5 * len(pattern.column) + 30 * self.size
        return (8 + 3 * (self.colours.max() + 1)) * rates_cost + 9 * solving + 4 * multiplications

    def linear(self) -> Linear:
        """Fresh working space for implicit steps."""
        assert self._plan is not None
        order, pattern, _ = self._plan
        place, tangent = (np.column_stack([row, self.lane]) for row in (self.row, self.tangent_row))
        rank, colours = np.argsort(order), np.arange(self.colours.max() + 2)
        entries = sparse_lu.entries(pattern, rank[self.rows], rank[self.columns])
        by_colour, entry_colours = np.argsort(self.colours), self.colours[self.columns]
        in_order = np.argsort(entry_colours)
        return Linear(
            place[order],
            np.searchsorted(self.colours[by_colour], colours),
            tangent[by_colour],
            np.searchsorted(entry_colours[in_order], colours),
            np.column_stack([tangent[self.rows], entries])[in_order],
            pattern,
            lane_zeros(len(pattern.column)),
            lane_zeros(self.size),
            *lane_zeros(2, 2 * self.layout.rows),
        )


@functools.cache
def no_linear() -> Linear:
    """Stands in for `Sparsity.linear` in explicit steps."""
    flat, table, lanes = np.zeros(0, np.int64), np.zeros((0, 2), np.int64), lane_zeros(0)
    pattern = sparse_lu.Pattern(*np.zeros((3, 0), np.uint32))
    return Linear(table, flat, table, flat, table, pattern, lanes, lanes, lanes, lanes)


sparsity_of = functools.lru_cache(maxsize=4)(Sparsity)


class Point:
    """A system at one time, and with one set of parameters."""

    def __init__(
        self,
        layout: Layout,
        values: Values,
        is_open: np.ndarray,
        time: float,
        *,
        migrant: float = 1.0,
        softness: float = 0.0,
    ) -> None:
        self._layout, self._time, self._softness = layout, time, softness
        self._inputs = (values,), is_open, migrant

    def _on_lanes(self, state: np.ndarray, tangent: bool) -> tuple[Equations, np.ndarray]:
        layout, y = self._layout, lane_zeros(self._layout.rows)
        equations, given = layout.inputs(*self._inputs, tangent)
        equations.given[:] = given.T
        y[:] = layout.to_jobs(state[None]).T
        y[layout.clock_rows] = equations.last_switch[:] = self._time
        equations.softness[:] = self._softness
        return equations, y

    def rates(self, state: np.ndarray) -> np.ndarray:
        equations, y = self._on_lanes(state, False)
        _evaluate(equations, y, dy := lane_zeros(len(y)), False)
        if equations.lowest.min() < 0:
            raise ValueError(
                "the movement rule gives a negative rate here; clip it with np.maximum"
            )
        return self._layout.from_jobs(dy.T)[0, : len(state)]

    def jacobian(self, state: np.ndarray) -> Any:
        """A sparse matrix, in the order of `state.ravel()`."""
        sparsity = sparsity_of(self._layout)
        if sparsity.too_large:
            raise ValueError(
                f"the Jacobian of {state.size:,} populations and traits is too large: the limit is "
                f"{MOST_UNKNOWNS:,} of them, and fewer if they are densely linked"
            )
        matrix = sparsity.matrix_at(*self._on_lanes(state, True))
        return matrix if state.size == sparsity.size else matrix[: state.size, : state.size]

    def finite_jacobian(self, state: np.ndarray) -> Any:
        """The same with 0 for an infinite slope, such as that of a root of an absent species."""
        matrix = self.jacobian(state)
        matrix.data[~np.isfinite(matrix.data)] = 0
        return matrix
