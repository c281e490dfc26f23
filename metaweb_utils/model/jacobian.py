"""A whole system's rates and Jacobian at a point, and a plan for solving with that Jacobian.

An unknown is one variable on one patch, numbered `variable * patches + patch`.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
import scipy

from metaweb_utils.kernels import sparse_lu
from metaweb_utils.kernels.calls import linker_for
from metaweb_utils.kernels.lanes import WIDTH, lane_zeros
from metaweb_utils.kernels.tracing.derivative import dependence
from metaweb_utils.kernels.tracing.graph import Input
from metaweb_utils.model.kernel.context import Linear
from metaweb_utils.model.kernel.slopes import FLOW, LOCAL, Equations, evaluate
from metaweb_utils.model.layout import Layout
from metaweb_utils.model.programs import Site
from metaweb_utils.model.values import Values
from metaweb_utils.sweep.measures import check_interrupt

MOST_UNKNOWNS = 20_000
MOST_ENTRIES = 2_000_000
MOST_MULTIPLICATIONS = 200_000_000  # in one factorisation


def _links(site: Site, kind: int) -> np.ndarray:
    """Each (result, input) of a site that has a slope."""
    found = dependence(site.values, kind)
    pairs = [(i, j) for i, mask in enumerate(found) for j in sparse_lu.bits(mask)]
    return np.array(pairs, int).reshape(-1, 2).T


class Sparsity:
    """`rows` and `columns` list the entries that may differ from 0."""

    def __init__(self, layout: Layout) -> None:
        dynamics, patches = layout.dynamics, layout.n_patches
        self.size = dynamics.n_variables * patches
        # The rows and lanes of the unknowns in the state, and those of their tangents.
        self.place = row, lane = layout.row.ravel(), np.tile(layout.job, dynamics.n_variables)
        self.tangent = row + (row // layout.width + 1) * layout.width, lane

        i, j = _links(dynamics.sites[LOCAL], Input.STATE)
        parts = [(i, j, np.arange(patches), np.arange(patches))]
        if dynamics.movers:
            ends = {Input.STATE: layout.source, Input.THERE: layout.target}
            for kind, end in ends.items():
                k, j = _links(dynamics.sites[FLOW], kind)
                movers = np.array(dynamics.movers)[k]
                parts.append((movers, j, layout.source, end))
                if not dynamics.jumpers:
                    parts.append((movers, j, layout.target, end))
        entries = sum(len(i) * len(u) for i, _, u, _ in parts)
        self.too_large = self.size > MOST_UNKNOWNS or entries > 4 * MOST_ENTRIES
        if self.too_large:
            return
        if layout.lanes_are_patches:
            rows = np.concatenate([(i[:, None] * patches + u).ravel() for i, _, u, _ in parts])
            columns = np.concatenate([(j[:, None] * patches + v).ravel() for _, j, _, v in parts])
        else:
            rows, columns = np.argsort(row)[i], np.argsort(row)[j]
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

    @functools.cached_property
    def _plan(self) -> tuple[np.ndarray, sparse_lu.Pattern, np.ndarray, int] | None:
        if self.too_large or len(self.rows) > MOST_ENTRIES:
            return None
        return sparse_lu.plan(
            self.size, self.rows, self.columns, MOST_MULTIPLICATIONS, check_interrupt
        )

    def step_cost(self, rates_cost: float) -> float:
        """About how many operations an implicit step takes. Infinite past the limits of size."""
        if self._plan is None:
            return math.inf
        _, pattern, _, multiplications = self._plan
        solving = 5 * len(pattern.column) + 30 * self.size
        return (8 + 3 * (self.colours.max() + 1)) * rates_cost + 9 * solving + 4 * multiplications

    def linear(self) -> Linear:
        """Fresh working space for implicit steps."""
        assert self._plan is not None
        order, pattern, entries, _ = self._plan
        place, tangent = np.column_stack(self.place), np.column_stack(self.tangent)
        by_colour, entry_colours = np.argsort(self.colours), self.colours[self.columns]
        in_order, colours = np.argsort(entry_colours), np.arange(self.colours.max() + 2)
        return Linear(
            place[order],
            np.searchsorted(self.colours[by_colour], colours),
            tangent[by_colour],
            np.searchsorted(entry_colours[in_order], colours),
            np.column_stack([tangent[self.rows], entries])[in_order],
            pattern,
            lane_zeros(len(pattern.column)),
            lane_zeros(self.size),
        )


sparsity_of = functools.lru_cache(maxsize=4)(Sparsity)


class Point(NamedTuple):
    """A system at one time, and with one set of parameters."""

    layout: Layout
    is_open: np.ndarray
    values: Values
    time: float
    migrant: float = 1.0
    softness: float = 0.0

    def _equations_at(self, state: np.ndarray, tangent: bool) -> Equations:
        layout, y = self.layout, self.layout.to_jobs(state[None]).T
        equations, given = layout.inputs(self.is_open, (self.values,), self.migrant, tangent)
        equations.given[:], equations.softness[:] = given.T, self.softness
        y[layout.clock_rows] = equations.last_switch[:] = self.time
        halves = equations.point.reshape(layout.blocks, -1, layout.width, WIDTH)
        halves[:, 0], halves[:, 1:] = y.reshape(layout.blocks, layout.width, -1), 0
        return equations

    def rates(self, state: np.ndarray) -> np.ndarray:
        equations = self._equations_at(state, False)
        linker_for(equations).run(evaluate, equations)
        if equations.lowest.min() < 0:
            raise ValueError(
                "the movement rule gives a negative rate here; clip it with np.maximum"
            )
        return self.layout.from_jobs(equations.slope.T)[0, : len(state)]

    def jacobian(self, state: np.ndarray) -> Any:
        """A sparse matrix, in the order of `state.ravel()`."""
        sparsity = sparsity_of(self.layout)
        if sparsity.too_large:
            raise ValueError(
                f"the Jacobian of {state.size:,} populations and traits is too large: the limit is "
                f"{MOST_UNKNOWNS:,} of them, and fewer if they are densely linked"
            )
        rows, columns, size = sparsity.rows, sparsity.columns, sparsity.size
        equations, values = self._equations_at(state, True), np.empty(len(rows))
        for colour in range(sparsity.colours.max() + 1):
            check_interrupt()
            equations.point[sparsity.tangent] = seeded = sparsity.colours == colour
            linker_for(equations).run(evaluate, equations)
            values[seeded[columns]] = equations.slope[sparsity.tangent][rows[seeded[columns]]]
        matrix = scipy.sparse.csc_array((values, (rows, columns)), (size, size))
        return matrix if state.size == size else matrix[: state.size, : state.size]

    def finite_jacobian(self, state: np.ndarray) -> Any:
        """The same with 0 for an infinite slope, such as that of a root of an absent species."""
        matrix = self.jacobian(state)
        matrix.data[~np.isfinite(matrix.data)] = 0
        return matrix
