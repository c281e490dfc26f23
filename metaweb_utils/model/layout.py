"""Lays a system out on the lanes: its state, its parameters and its routes."""

import functools
import threading

import numpy as np

from metaweb_utils.kernels.calls import addresses
from metaweb_utils.kernels.lanes import WIDTH, lane_zeros
from metaweb_utils.kernels.tracing.graph import Input
from metaweb_utils.model.kernel import slopes
from metaweb_utils.model.kernel.slopes import PROGRAM, PROGRAMS, Equations, Sharing
from metaweb_utils.model.programs import Program, compiled
from metaweb_utils.model.system import Form
from metaweb_utils.model.values import Values
from metaweb_utils.networks.landscape import Landscape
from metaweb_utils.sweep.limits import check_memory

# The other programs are those of routes.
_OF_PATCHES = slopes.LOCAL, slopes.TANGENT_LOCAL, slopes.WATCH_LOCAL, slopes.VARIANCE
_OF_OUTLETS = int(Input.WEIGHT | Input.DISTANCE)
# The inputs that are no parameters.
_OF_LANDSCAPE = np.array([Input.OPEN, Input.WEIGHT, Input.DISTANCE, Input.TOTAL_WEIGHT])


class Layout:
    """A run is one job if the lanes are runs. If they are patches, it is one job for each lane."""

    def __init__(self, form: Form, landscape: Landscape, distances: bytes = b"") -> None:
        self.form, self.dynamics = form, compiled(form)
        self.width = self.dynamics.width
        self.lanes_are_patches, self.n_patches = not form.patches_per_block, landscape.n_patches
        self.blocks = -(-self.n_patches // WIDTH) if self.lanes_are_patches else 1
        self.rows = self.blocks * self.width
        self.jobs_per_run = WIDTH if self.lanes_are_patches else 1
        self.source, self.target, self.weight = landscape.routes
        self.distances = np.frombuffer(distances) if distances else 0.0

        # The sites of movement, and the outlet by which each route leaves.
        block, lane = np.divmod(self.source, WIDTH)
        self._blocks = np.arange(self.blocks)[:, None] * np.array([1, 1, 0])
        self.routes, site = self._blocks, block
        if self.dynamics.routed:
            pair, swap = block * self.blocks + self.target // WIDTH, lane ^ self.target % WIDTH
            keys, site = np.unique(pair * WIDTH + swap, return_inverse=True)
            self.routes = np.column_stack([*np.divmod(keys // WIDTH, self.blocks), keys % WIDTH])
        self.outlet, self.places = site * WIDTH + lane, WIDTH * max(self.blocks, len(self.routes))

        # Where each variable on each patch lies: in which of a run's jobs, and in which row.
        patch, count = np.arange(self.n_patches), self.dynamics.n_variables
        first_row, self.job = np.divmod(patch, self.jobs_per_run)
        self.row = first_row * count + np.arange(count)[:, None]
        self.clock_rows = self.rows_of([self.dynamics.clock] if self.dynamics.clock >= 0 else [])
        sites = filter(None, map(self.dynamics.sites.get, [slopes.WATCH_LOCAL, slopes.WATCH_FLOW]))
        read = {i for site in sites for kind in Input.STATES for i in site.inputs(kind)}
        self.landmark_rows = self.rows_of(sorted({i % count for i in read}))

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

    def sites(self, which: int) -> np.ndarray:
        """Those of one program, each as a source block, a target block and a swap."""
        return self._blocks if which in _OF_PATCHES else self.routes

    def programs(self, tangent: bool) -> dict[int, Program]:
        return self.dynamics.with_tangents if tangent else self.dynamics.programs

    @functools.lru_cache(maxsize=4)  # noqa: B019
    def wiring(self, tangent: bool, patches: int, width: int) -> np.ndarray:
        """Where each of a run's jobs finds each row of `Equations.given`, among the run's inputs.

        Those are a table of parameters, with this many patches and columns, and then `places`
        numbers of each kind in `_OF_LANDSCAPE`, which are counted from the end. For two patches
        side by side, an input's own index reaches on to the second.
        """
        parts, lanes = [], np.arange(self.jobs_per_run)[:, None, None]
        for which, program in self.programs(tangent).items():
            kind, index = np.array(program.given, int).reshape(-1, 2).T
            source, target, swap = self.sites(which).T[..., None]
            here, there = source * WIDTH + lanes, target * WIDTH + (lanes ^ swap)
            outlet = np.arange(len(source))[:, None] * WIDTH + lanes
            patch = np.where(kind == int(Input.THERE_PARAMETER), there, here)
            listed = kind == _OF_LANDSCAPE[:, None]
            place = np.where(kind & _OF_OUTLETS, outlet, here)
            place += (listed.argmax(axis=0) - len(listed)) * self.places
            first = np.where(listed.any(axis=0), place, np.minimum(patch, patches - 1) * width)
            parts.append((first + index).reshape(len(lanes), -1))
        return np.hstack(parts)

    def inputs(
        self, is_open: np.ndarray, values: tuple[Values, ...], migrant: float, tangent: bool
    ) -> tuple[Equations, np.ndarray]:
        """This thread's working space, and what each job must put in its `given`."""
        equations = self._equations(mask := is_open.tobytes(), tangent, threading.get_ident())
        return equations, self._given(mask, values, migrant, tangent)

    @functools.lru_cache(maxsize=8)  # noqa: B019
    def _open(self, mask: bytes) -> tuple[np.ndarray, Sharing]:
        """The total weight of each outlet, and how it is shared, if only these patches exist."""
        is_open = np.frombuffer(mask, bool)
        weight = self.weight * is_open[self.source] * is_open[self.target]
        totals = np.bincount(self.outlet, weight, len(self.routes) * WIDTH)
        return totals, _sharing(self, weight / np.where(weight > 0, totals[self.outlet], 1))

    @functools.lru_cache(maxsize=8)  # noqa: B019 (the replicates of a grid point share it)
    def _given(
        self, mask: bytes, values: tuple[Values, ...], migrant: float, tangent: bool
    ) -> np.ndarray:
        tables, form, totals = [each.table for each in values], self.form, self._open(mask)[0]
        patches, count = max(form.patches_per_block, *map(len, tables)), tables[0].shape[1]
        # The slopes and times of ramps are filled in as a run goes.
        parameters = np.zeros((len(tables), patches, count + 2 * len(form.ramps)))
        for padded, table in zip(parameters, tables, strict=True):
            padded[:, :count] = table
        is_open, weight, distance, total = others = np.zeros((len(_OF_LANDSCAPE), self.places))
        is_open[: self.n_patches], distance[self.outlet] = np.frombuffer(mask, bool), self.distances
        weight[: len(totals)] = totals / migrant
        sources = (self.routes[:, :1] * WIDTH + np.arange(WIDTH)).ravel()
        total[:] = np.bincount(sources, totals, len(total))
        others = others.reshape(1, -1).repeat(len(tables), axis=0)
        inputs = np.hstack([parameters.reshape(len(tables), -1), others])
        given = inputs.take(self.wiring(tangent, *parameters.shape[1:]), axis=1)
        return given.reshape(len(tables) * self.jobs_per_run, -1)

    @functools.lru_cache(maxsize=8)  # noqa: B019 (setting one up takes longer than a short run)
    def _equations(self, mask: bytes, tangent: bool, thread: int) -> Equations:
        dynamics, programs = self.dynamics, self.programs(tangent)
        table, n_given, n_constants = np.zeros(len(PROGRAMS), PROGRAM), 0, 0
        for which, program in programs.items():
            sites = len(self.sites(which))
            table[which] = sites, n_given, len(program.given), n_constants, program.n_constants
            n_given += sites * len(program.given)
            n_constants += sites * program.n_constants
        mend = "keep large arrays outside `parameters`, where they are constants"
        check_memory(8 * WIDTH * (2 * n_given + n_constants), "the parameters of all patches", mend)
        scratch = max(max(p.prepare.scratch, p.main.scratch) for p in programs.values())
        moving = dynamics.sites.get(slopes.JUMPS) or dynamics.sites.get(slopes.FLOW)
        movers, seen = (
            np.array([*listed, *(i + self.width for i in listed)], np.uint32)
            for listed in (dynamics.movers, moving.inputs(Input.THERE) if moving else [])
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
            arrives=np.array(2 * ([False] if dynamics.jumpers else dynamics.arriving), bool),
            seen=seen,
            there=lane_zeros(2 * self.width),
            outflow=lane_zeros(len(self.routes), len(movers)),
            routed=bool(dynamics.routed),
            sharing=self._open(mask)[1],
            point=lane_zeros(self.rows * (1 + tangent)),
            slope=lane_zeros(self.rows * (1 + tangent)),
        )


def _sharing(layout: Layout, shares: np.ndarray) -> Sharing:
    """The form that suits the movement, from each route's share of what leaves by its outlet."""
    if layout.dynamics.jumpers:
        order = np.argsort(layout.outlet, kind="stable")
        order = order[shares[order] > 0]
        source, target = layout.source[order], layout.target[order]
        ends = np.column_stack([source, target, target // WIDTH * layout.width, target % WIDTH])
        first = np.searchsorted(layout.outlet[order], np.arange(len(layout.routes) * WIDTH + 1))
        return Sharing(first_route=first, ends=ends.astype(np.int32), chances=shares[order])
    if not layout.dynamics.movers or layout.dynamics.routed:
        return Sharing()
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
        return Sharing(pairs=np.column_stack(np.divmod(keys, blocks)), shares=by_pair)
    rank, before = np.argsort(np.argsort(target, kind="stable")), arriving.cumsum() - arriving
    place = first_slot[target // WIDTH] + rank - before[target], target % WIDTH
    sources, weights = np.zeros((first_slot[-1], WIDTH), np.int32), lane_zeros(first_slot[-1])
    per_block = 2 * len(layout.dynamics.movers) * WIDTH
    sources[place], weights[place] = source // WIDTH * per_block + source % WIDTH, shares
    return Sharing(first_slot=first_slot, sources=sources, weights=weights)


laid_out = functools.lru_cache(maxsize=8)(Layout)
