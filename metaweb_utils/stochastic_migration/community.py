"""One replicate: its web and start, the `Model` that they make, and its course on the engine."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from metaweb_utils.kernels.tracing.graph import Graph, Input
from metaweb_utils.model.model import Model
from metaweb_utils.model.recording import outputs_at
from metaweb_utils.model.runs import Runs
from metaweb_utils.model.starts import Past, draws_of
from metaweb_utils.model.values import per_patch
from metaweb_utils.model.varying import checked_size
from metaweb_utils.networks.foodweb import FoodWeb, niche_web
from metaweb_utils.stochastic_migration import equations
from metaweb_utils.stochastic_migration.params import Params
from metaweb_utils.sweep.seeds import Seed, replicate_rng, stream

_SHARED = ("attack_rate", "handling_time", "efficiency", "respiration", "competition")
_BYTES_PER_LINK = 2000  # of the recorded equations and their machine code


def draw_web(params: Params, rng: np.random.Generator) -> tuple[FoodWeb, np.ndarray]:
    """A niche web or the user's own, and each species' niche value n, which sets its body mass."""
    if (web := params.web) is None:
        conditions = params.connectance, params.connectance_tolerance, params.n_basal
        return niche_web(params.n_species, *conditions, stream(rng, "web"))
    # Log body mass or trophic level stands in for n, scaled to run from 0 to 1.
    masses = web.body_masses
    size = np.log(masses) if masses is not None and (masses > 0).all() else web.trophic_levels
    return web, (size - size.min()) / (np.ptp(size) or 1)


def start(params: Params, seed: Seed = 0, replicate: int = 0) -> np.ndarray:
    """That replicate's first biomass, by species and patch."""
    # Patches come first, so that a patch's start does not depend on how many follow it.
    draws = stream(replicate_rng(seed, replicate), "start")
    size, presence = draws.random((params.n_patches, 2, params.n_species)).transpose(1, 2, 0)
    return np.ascontiguousarray((1e-7 + 0.1 * size) * (presence < params.initial_occupancy))


def model(params: Params, seed: Seed = 0, replicate: int = 0) -> Model:
    """The web that a sweep draws for this replicate, as a Model of `equations.py` or yours.

    Run it with `model.simulate(start(params, seed, replicate), params.duration)`.
    """
    whole = _model_of(params, *draw_web(params, replicate_rng(seed, replicate)))
    if params.migration == "none":
        return whole.replace(movement=None, survival=None, migrant=None)
    return whole


def _model_of(params: Params, web: FoodWeb, niche: np.ndarray, kind: type[Model] = Model) -> Model:
    """Isolated patches keep their movement rule here, so that they need no code of their own."""
    can_jump = params.migrant_biomass > params.extinction_threshold
    jumping = can_jump and params.migration != "deterministic"
    resources = params.patch_resources
    parameters = {name: getattr(params, name) for name in _SHARED} | {
        "resource": per_patch(resources) if resources else params.resource,
        "response_exponent": params.response_exponent,
        "metabolism": 10 ** (-params.allometry * niche),  # μ, the pace of life
        "migration_rate": params.migration_rate,
        "mobility": 10 ** (params.migration_allometry * niche),  # a multiple of d
    }
    return params.build_model(
        equations.growth,
        web,
        parameters,
        kind,
        landscape=params.patches,
        movement=equations.migration,
        threshold=params.extinction_threshold,
        threshold_interval=params.threshold_interval,
        migrant=params.migrant_biomass if jumping else None,
        jump_scheme=params.jump_scheme,
    )


def run_bytes(params: Params, n_samples: int) -> float:
    """About the most memory that one run takes, with the copies of its samples."""
    populations = params.n_species * (params.n_patches + 4)
    links = params.connectance * params.n_species**2
    return 8 * populations * (2 * n_samples + 100) + _BYTES_PER_LINK * links


class _AnySize(Model):
    """`Params` and `run_bytes` judge this paper's sizes, which may be past a typed model's."""

    _most_variables = _most_populations = _most_operations = 2**62


class Run(NamedTuple):
    """What one call of `MetaFoodWeb.run` saw. Arrays are by species and patch."""

    alive: np.ndarray  # at the end
    samples: np.ndarray  # with the times first
    emptied: np.ndarray  # the populations that started at zero, or died out at a check
    scheme: str
    jumps: int
    log: dict[str, np.ndarray]  # each move's time, species, source, target, count and biomass


class MetaFoodWeb:
    """A web on all its patches, with the `biomass` and the `status` that it has reached so far.

    A continued run takes its web from the replicate `origin`. `stage` counts the runs before it.
    """

    def __init__(
        self, params: Params, rng: Seed, origin: np.random.Generator | None = None, stage: int = 0
    ) -> None:
        self.params, self.rng, self.stage = params, replicate_rng(rng), stage
        self.origin = origin or self.rng
        self.web, self.niche = draw_web(params, self.origin)
        self.events = draws_of(self.rng, "events", Past(stage=stage))
        self.biomass, self.status, self._time = start(params, self.rng), "ok", 0.0
        model = _model_of(params, self.web, self.niche, _AnySize)
        self._values = values = model._values
        changing, system, slots = bool(values.varying), model._system, values.slots
        self.system = system if changing else system.with_whole_exponents(values.table)
        self._reads_time = changing or bool(self.system.reads(Input.TIME))
        assert self.system.movement is not None
        self._rule = self.system.movement

        # `Params` can foresee the jumps only if each species leaves at d times its mobility.
        graph, given = Graph(), params.parameters.keys() & {"mobility", "migration_rate"}
        rate = graph.input(Input.PARAMETER, slots["migration_rate"].first)
        mobilities = [graph.input(Input.PARAMETER, i) for i in slots["mobility"].numbers]
        plain = [rate * mobility for mobility in mobilities]
        self._plain_rule = not given and graph.load(self._rule) == plain

    def run(
        self, duration: float, times: ArrayLike = (), *, migrating: bool, keep_log: bool = False
    ) -> Run:
        """Go on for `duration`, and take samples at `times`, which count from now."""
        params, begin = self.params, self._time if self._reads_time else 0.0
        scheme = params._scheme_for(self._plain_rule) if migrating else "none"
        checked_size(self._values, begin, begin + duration)
        runs = Runs(
            self.system._replace(jump_scheme=scheme if scheme in ("exact", "windowed") else "auto"),
            [self._values],
            self.biomass[None],
            np.ones(params.n_patches, bool),
            start_time=begin,
            duration=begin + duration,
            times=begin + np.asarray(times),
            tolerance=params.tolerance,
            rng=self.events,
            moving=scheme != "none",
            may_rest=params.shortcuts,
            by_species=True,
            log_jumps=keep_log,
            replicates=[self.rng],
            past=Past(stage=2 * self.stage + (not migrating)),
        )
        runs.advance(begin + duration)
        # The end is always a check, or the inflow since the last one would count as a population.
        runs.check_threshold()
        log, count = runs.log.columns() if runs.log else {}, params.n_species
        self.biomass = runs.by_patch(runs.state.y)[0, :count].copy()
        self._time += duration
        self.status = str(runs.status[0]) if self.status == "ok" else self.status
        if scheme == "auto":
            scheme = "windowed" if runs.tally["windows"] else "exact"
        return Run(
            alive=self.biomass > 0,
            samples=np.maximum(runs.samples()[0][0, :, :count], 0),
            emptied=runs.by_patch(runs.state.emptied)[0, :count] > 0,
            scheme=scheme,
            jumps=int(runs.tally["jumps"]),
            log={name.replace("abundance", "biomass"): column for name, column in log.items()},
        )

    def rates_per_head(self) -> np.ndarray:
        """How readily each species takes each route, before its weight. Only the ratios count."""
        if self._plain_rule:  # in which d cancels, even if it is 0
            return 10 ** (self.params.migration_allometry * self.niche[:, None])
        source, target, weight = self.params.patches.routes
        table = np.broadcast_to(
            self._values.table, (self.params.n_patches, self.system.n_parameters)
        )
        points: dict[int, np.ndarray] = {
            Input.STATE: self.biomass.T[source],
            Input.THERE: self.biomass.T[target],
            Input.PARAMETER: table[source],
            Input.THERE_PARAMETER: table[target],
            Input.TIME: np.full((len(source), 1), self._time),
            Input.DISTANCE: np.frombuffer(self.system.distances)[:, None],
            Input.TOTAL_WEIGHT: np.bincount(source, weight)[source, None],
        }
        return outputs_at(self._rule, points).T
