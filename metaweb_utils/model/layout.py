"""Lays a system out on the lanes: its state, its parameters and its routes."""

import functools
import threading
from collections.abc import Callable
from typing import Any

import numpy as np

from metaweb_utils.kernels.calls import addresses
from metaweb_utils.kernels.lanes import WIDTH, lane_zeros
from metaweb_utils.kernels.tracing.graph import Input
from metaweb_utils.model.kernel import slopes
from metaweb_utils.model.kernel.context import Migrants, Watch
from metaweb_utils.model.kernel.jumps import alias_tables
from metaweb_utils.model.kernel.slopes import PROGRAM, PROGRAMS, Equations, Sharing
from metaweb_utils.model.programs import Program, compiled
from metaweb_utils.model.system import Form
from metaweb_utils.model.values import Values
from metaweb_utils.networks.landscape import Landscape
from metaweb_utils.sweep.limits import check_memory

_LANES = np.arange(WIDTH)
# The other programs are those of routes.
_OF_PATCHES = slopes.LOCAL, slopes.TANGENT_LOCAL, slopes.WATCH_LOCAL, slopes.VARIANCE
_tables = functools.cache(alias_tables)
_NO_SHARING = Sharing(
    pairs=np.zeros((0, 2), np.int64),
    shares=lane_zeros(0, WIDTH),
    first_slot=np.zeros(0, np.int64),
    sources=np.zeros((0, WIDTH), np.int32),
    weights=lane_zeros(0),
)


class Layout:
    """A run is one job if the lanes are runs. If they are patches, it is one job for each lane."""

    def __init__(self, form: Form, landscape: Landscape, distances: bytes = b"") -> None:
        self.compiled = compiled(form)
        self.dynamics, self.width = self.compiled.dynamics, self.compiled.width
        self.lanes_are_patches, self.n_patches = not form.patches_per_block, landscape.n_patches
        self.blocks = -(-self.n_patches // WIDTH) if self.lanes_are_patches else 1
        self.rows = self.blocks * self.width
        self.jobs_per_run = WIDTH if self.lanes_are_patches else 1
        self.source, self.target, self.weight = landscape.routes
        self._distances = np.frombuffer(distances) if distances else 0.0

        # The sites of movement, and the outlet by which each route leaves.
        block, lane = np.divmod(self.source, WIDTH)
        self.routes, site = np.arange(self.blocks)[:, None] * np.array([1, 1, 0]), block
        if self.dynamics.routed:
            pair, swap = block * self.blocks + self.target // WIDTH, lane ^ self.target % WIDTH
            keys, site = np.unique(pair * WIDTH + swap, return_inverse=True)
            self.routes = np.column_stack([*np.divmod(keys // WIDTH, self.blocks), keys % WIDTH])
        self.outlet = site * WIDTH + lane

        # Where each variable on each patch lies: in which of a run's jobs, and in which row.
        patch, count = np.arange(self.n_patches), self.dynamics.n_variables
        first_row, self.job = np.divmod(patch, self.jobs_per_run)
        self.row = first_row * count + np.arange(count)[:, None]
        self.clock_rows = self.rows_of([self.dynamics.clock] if self.dynamics.clock >= 0 else [])
        sites = filter(None, [self.dynamics.watch_local, self.dynamics.watch_flow])
        read = {
            i for site in sites for kind in (Input.STATE, Input.THERE) for i in site.inputs(kind)
        }
        self._watched_rows = self.rows_of(sorted({i % count for i in read}))

    def to_jobs(self, values: np.ndarray) -> np.ndarray:
        """From (runs, variables, patches) to (jobs, rows). Further variables are 0."""
        jobs = np.zeros((len(values), self.jobs_per_run, self.rows))
        jobs[:, self.job, self.row[: values.shape[1]]] = values
        return jobs.reshape(-1, self.rows)

    def from_jobs(self, values: np.ndarray) -> np.ndarray:
        """From (jobs, rows) to a copy by run, variable and patch. Times may lie in between."""
        runs = len(values) // self.jobs_per_run
        values = values.reshape(runs, self.jobs_per_run, *values.shape[1:]).swapaxes(1, -2)
        return np.ascontiguousarray(values[..., self.job, self.row])

    def rows_of(self, variables: np.ndarray | list[int]) -> np.ndarray:
        """The rows that hold these variables, on all patches."""
        firsts = np.arange(0, self.rows, self.dynamics.n_variables)
        return (firsts[:, None] + np.array(variables, int)).ravel().astype(np.uint32)

    def _sites(self, which: int) -> int:
        return self.blocks if which in _OF_PATCHES else len(self.routes)

    def open(self, is_open: np.ndarray) -> "OpenRoutes":
        return _open_routes(self, is_open.tobytes())

    def _programs(self, tangent: bool) -> dict[int, Program]:
        return self.compiled.with_tangents if tangent else self.compiled.programs

    def given(
        self, tangent: bool, table: np.ndarray, is_open: np.ndarray, migrant: float
    ) -> np.ndarray:
        """What each job gives to `prepare`, from parameters by (run, patch or all, number)."""
        programs = self._programs(tangent)
        if ramps := self.compiled.form.ramps:  # their slopes and times are filled in as a run goes
            missing = self.compiled.form.n_parameters + 2 * len(ramps) - table.shape[2]
            table = np.pad(table, ((0, 0), (0, 0), (0, missing)))
        weights = self.open(is_open).totals
        of_outlets = {Input.WEIGHT: weights / migrant, Input.DISTANCE: np.zeros(len(weights))}
        of_outlets[Input.DISTANCE][self.outlet] = self._distances
        of_patches: dict[Input, np.ndarray] = {Input.OPEN: np.zeros(self.blocks * WIDTH)}
        of_patches[Input.OPEN][: self.n_patches] = is_open
        sources = (self.routes[:, :1] * WIDTH + _LANES).ravel()
        of_patches[Input.TOTAL_WEIGHT] = np.bincount(sources, weights, self.blocks * WIDTH)
        if not self.lanes_are_patches:
            values = np.broadcast_to(table, (len(table), self.n_patches, table.shape[2]))
            found = {kind: x[None] for kind, x in (of_outlets | of_patches).items()}
            found[Input.PARAMETER] = values.reshape(len(table), -1)
            listed = [pair for program in programs.values() for pair in program.given]
            return _gathered(listed, (len(table),), lambda kind, index: found[kind][:, index])
        parts, there = [], self.routes[:, 1] * WIDTH + (_LANES[:, None] ^ self.routes[:, 2])
        for which, program in programs.items():
            blocks = np.arange(self.blocks) if which in _OF_PATCHES else self.routes[:, 0]
            here = blocks * WIDTH + _LANES[:, None]

            def look_up(kind: Any, index: np.ndarray, here: np.ndarray = here) -> np.ndarray:
                if kind in of_outlets:
                    return of_outlets[kind].reshape(-1, WIDTH).T[..., None]
                if kind in of_patches:
                    return of_patches[kind][here, None]
                patch = there if kind == Input.THERE_PARAMETER else here
                return table[0][np.minimum(patch, table.shape[1] - 1)[..., None], index]

            parts.append(_gathered(program.given, here.shape, look_up).reshape(WIDTH, -1))
        return np.hstack(parts)

    def inputs(
        self, values: tuple[Values, ...], is_open: np.ndarray, migrant: float, tangent: bool
    ) -> tuple[Equations, np.ndarray]:
        """This thread's working space, and what runs with these values must put in its `given`."""
        mask = is_open.tobytes()
        equations = _working_space(self, tangent, mask, threading.get_ident())
        return equations, _given_by(self, values, mask, migrant, tangent)

    def _equations(self, tangent: bool, open_patches: bytes, thread: int) -> Equations:
        programs = self._programs(tangent)
        table, n_given, n_constants = np.zeros(len(PROGRAMS), PROGRAM), 0, 0
        for which, program in programs.items():
            sites = self._sites(which)
            table[which] = sites, n_given, len(program.given), n_constants, program.n_constants
            n_given += sites * len(program.given)
            n_constants += sites * program.n_constants
        mend = "keep large arrays outside `parameters`, where they are constants"
        check_memory(8 * WIDTH * (2 * n_given + n_constants), "the parameters of all patches", mend)
        scratch = max(max(p.prepare.scratch, p.main.scratch) for p in programs.values())
        moving = self.dynamics.jumps or self.dynamics.flow
        movers, seen = (
            np.array([*listed, *(i + self.width for i in listed)], np.uint32)
            for listed in (self.dynamics.movers, moving.inputs(Input.THERE) if moving else [])
        )
        listed = list(map(programs.get, PROGRAMS))
        return Equations(
            programs=table,
            prepare=addresses(*(program.prepare if program else None for program in listed)),
            main=addresses(*(program.main if program else None for program in listed)),
            given=lane_zeros(n_given),
            constants=lane_zeros(n_constants),
            last_switch=lane_zeros(),
            softness=lane_zeros(),
            lowest=lane_zeros(),
            scratch=lane_zeros(scratch),
            width=self.width,
            routes=self.routes,
            movers=movers,
            arrives=np.array(
                self.dynamics.arriving * 2 if self.dynamics.jumps is None else [False] * 2, bool
            ),
            seen=seen,
            there=lane_zeros(2 * self.width),
            outflow=lane_zeros(len(self.routes), len(movers)),
            routed=bool(self.dynamics.routed),
            sharing=_open_routes(self, open_patches).sharing,
        )

    def watch(self) -> Watch:
        """Fresh working space in which to look for landmarks."""
        rows = self._watched_rows
        return Watch(rows, lane_zeros(len(rows), 5), lane_zeros(2 * self.rows if len(rows) else 0))

    def migrants(self, is_open: np.ndarray, **of_the_run: Any) -> Migrants:
        """The routes that are open to jumps. The run gives the fields that are its own."""
        jumping, routes = self.dynamics.jumps is not None, self.open(is_open)
        return Migrants(
            hazard=self.dynamics.hazard,
            species=np.array(self.dynamics.jumpers, np.int64),
            arrives=np.array(self.dynamics.arriving, bool),
            rates=lane_zeros(len(self.routes), len(self.dynamics.jumpers)),
            ledger=lane_zeros(3, len(self.routes), len(self.dynamics.jumpers)),
            most_outlets=int(np.bincount(self.source).max()) if self.dynamics.routed else 1,
            first_route=routes.first_route,
            targets=routes.targets,
            shares=routes.shares,
            arrivals=lane_zeros(self.rows * jumping),
            tables=_tables() if jumping else np.empty((0, 0), np.uint32),
            **of_the_run,
        )


def _gathered(
    listed: list[tuple[int, int]], shape: tuple[int, ...], look_up: Callable[..., np.ndarray]
) -> np.ndarray:
    """The listed inputs, along a last axis, looked up one kind at a time."""
    kinds, indices = np.array(listed, int).reshape(-1, 2).T
    values = np.empty((*shape, len(listed)))
    for kind in set(kinds.tolist()):
        values[..., kinds == kind] = look_up(kind, indices[kinds == kind])
    return values


@functools.lru_cache(maxsize=8)  # the replicates of a grid point share it
def _given_by(
    layout: Layout, values: tuple[Values, ...], open_patches: bytes, migrant: float, tangent: bool
) -> np.ndarray:
    """`Layout.given`, for runs with these values."""
    tables = [each.table for each in values]
    table = np.array(np.broadcast_arrays(*tables) if len(set(map(len, tables))) > 1 else tables)
    return layout.given(tangent, table, np.frombuffer(open_patches, bool), migrant)


# Setting one up takes longer than a short run.
_working_space = functools.lru_cache(maxsize=8)(Layout._equations)
laid_out = functools.lru_cache(maxsize=8)(Layout)


class OpenRoutes:
    """Those whose ends are both among the `open_patches`, which are the bytes of a mask."""

    def __init__(self, layout: Layout, open_patches: bytes) -> None:
        is_open, dynamics = np.frombuffer(open_patches, bool), layout.dynamics
        weight = layout.weight * is_open[layout.source] * is_open[layout.target]
        # The total weight of each outlet, and each route's share of it.
        self.totals = np.bincount(layout.outlet, weight, len(layout.routes) * WIDTH)
        shares = weight / np.where(weight > 0, self.totals[layout.outlet], 1)
        shared_out = dynamics.flow is not None and not dynamics.routed
        self.sharing = _sharing(layout, shares) if shared_out else _NO_SHARING

        # The routes that migrants may take, outlet by outlet, and what `Migrants` holds of them.
        order = np.argsort(layout.outlet, kind="stable")
        self.order = order = order[(shares[order] > 0) & (dynamics.jumps is not None)]
        block, lane = np.divmod(layout.target[order].astype(np.int64), WIDTH)
        self.targets, self.shares = np.column_stack([block * layout.width, lane]), shares[order]
        self.first_route = np.searchsorted(layout.outlet[order], np.arange(len(self.totals) + 1))


def _sharing(layout: Layout, shares: np.ndarray) -> Sharing:
    own, blocks = np.arange(layout.n_patches), layout.blocks
    source, target = np.append(layout.source, own), np.append(layout.target, own)
    shares = np.append(shares, -np.ones(len(own)))
    # By source, so that no pair has to wait for the sum that the pair before it is making.
    keys, pair = np.unique(source // WIDTH * blocks + target // WIDTH, return_inverse=True)
    arriving = np.bincount(target, minlength=blocks * WIDTH)
    first_slot = np.append(0, arriving.reshape(-1, WIDTH).max(axis=1).cumsum())
    if len(keys) < 1.5 * first_slot[-1]:
        by_pair = lane_zeros(len(keys), WIDTH)
        by_pair[pair, (source ^ target) % WIDTH, target % WIDTH] = shares
        pairs = np.column_stack(np.divmod(keys, blocks))
        return _NO_SHARING._replace(pairs=pairs, shares=by_pair)
    rank, before = np.argsort(np.argsort(target, kind="stable")), arriving.cumsum() - arriving
    place = first_slot[target // WIDTH] + rank - before[target], target % WIDTH
    sources, weights = np.zeros((first_slot[-1], WIDTH), np.int32), lane_zeros(first_slot[-1])
    per_block = 2 * len(layout.dynamics.movers) * WIDTH
    sources[place], weights[place] = source // WIDTH * per_block + source % WIDTH, shares
    return _NO_SHARING._replace(first_slot=first_slot, sources=sources, weights=weights)


_open_routes = functools.lru_cache(maxsize=4)(OpenRoutes)
