"""One replicate's meta-food web on the engine. Every measure is made of its two methods."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from metaweb_utils.model.inputs import Input
from metaweb_utils.model.model import Model
from metaweb_utils.model.recording import outputs_at
from metaweb_utils.model.runs import Runs
from metaweb_utils.model.starts import Past
from metaweb_utils.model.values import contents, varying
from metaweb_utils.model.varying import checked_size
from metaweb_utils.stochastic_migration.community import Community, draw_community, model_of
from metaweb_utils.stochastic_migration.params import Params, Scheme

_BYTES_PER_LINK = 2000  # of the recorded equations and their machine code


class Run(NamedTuple):
    """Arrays are by species and patch."""

    biomass: np.ndarray  # at the end
    samples: np.ndarray  # with the times first
    emptied: np.ndarray  # the populations that started at zero, or died out at a check
    status: str
    scheme: Scheme
    jumps: int
    log: dict[str, np.ndarray]  # each move's time, species, source, target, count and biomass


def run_bytes(params: Params, n_samples: int) -> float:
    """About the most memory that one run takes, with the copies of its samples."""
    populations = params.n_species * (params.n_patches + 4)
    links = params.connectance * params.n_species**2
    return 8 * populations * (2 * n_samples + 100) + _BYTES_PER_LINK * links


class _AnySize(Model):
    """`Params` and `run_bytes` judge this paper's sizes, which may be past a typed model's."""

    _most_variables = _most_populations = _most_operations = 2**62


class MetaFoodWeb:
    """A web on all its patches, under the equations and the movement rule that `params` ask for.

    A continued run brings its `community`, the `origin` that drew it, and its `stage`.
    """

    def __init__(
        self,
        params: Params,
        rng: np.random.Generator,
        community: Community | None = None,
        origin: np.random.Generator | None = None,
        stage: int = 0,
    ) -> None:
        self.params, self.stage, self._rng = params, stage, rng
        self.community, self.origin = community or draw_community(params, rng), origin or rng
        model = model_of(params, self.community, _AnySize)
        self._values, (_, slots, self._table) = model._values, contents(model._values)
        changing = bool(varying(self._values))
        system = model._system
        self.system = system = system if changing else system.with_whole_exponents(self._table)
        assert system.movement is not None
        self._rule = rule = system.movement
        self._reads_time = changing or any(record.inputs(Input.TIME) for record in system.records)

        # `Params` can foresee the jumps only if each species leaves at d times its mobility.
        def is_plain(species: int) -> bool:
            name, *parts = rule.nodes[rule.outputs[species]]
            places = slots["migration_rate"].first, slots["mobility"].first + species
            factors = {("input", Input.PARAMETER, place) for place in places}
            return name == "mul" and {rule.nodes[part] for part in parts} == factors

        plain = params.parameters.keys().isdisjoint(["mobility", "migration_rate"])
        self._plain_rule = plain and all(map(is_plain, range(params.n_species)))

    def run(
        self,
        biomass: np.ndarray,
        duration: float,
        events: np.random.Generator | None = None,
        times: ArrayLike = (),
        *,
        since: float = 0.0,
        keep_log: bool = False,
    ) -> Run:
        """Follow `biomass` for `duration`. Without `events` to draw from, nothing migrates.

        `times` count from this start, at which the equations' clock reads `since`.
        """
        params, since = self.params, since * self._reads_time
        scheme = self._scheme() if events else "none"
        forced = scheme if scheme in ("exact", "windowed") else "auto"
        draws: dict[str, Any] = {"rng": events} if events else {}
        checked_size(self._values, since, since + duration)
        runs = Runs(
            self.system._replace(jump_scheme=forced),
            [self._values],
            biomass[None],
            np.ones(params.n_patches, bool),
            start_time=since,
            duration=since + duration,
            times=since + np.asarray(times),
            tolerance=params.tolerance,
            moving=scheme != "none",
            may_rest=params.shortcuts,
            by_species=True,
            log_jumps=keep_log,
            replicates=[self._rng],
            past=Past(stage=2 * self.stage + (events is None)),
            **draws,
        )
        runs.advance(since + duration)
        # The end is always a check, or the inflow since the last one would count as a population.
        runs.check_threshold()
        log, count = runs.log.columns() if runs.log else {}, params.n_species
        return Run(
            biomass=runs.by_patch(runs.state.y)[0, :count].copy(),
            samples=np.maximum(runs.samples()[0][0, :, :count], 0),
            emptied=runs.by_patch(runs.state.emptied)[0, :count] > 0,
            status=str(runs.status[0]),
            scheme=scheme or ("windowed" if runs.windows else "exact"),
            jumps=runs.jumps,
            log={name.replace("abundance", "biomass"): column for name, column in log.items()},
        )

    def _scheme(self) -> Scheme | None:
        """None leaves it to the engine to choose between single jumps and windows as it goes."""
        params = self.params
        if self._plain_rule or params.migration == "none" or not params.patches.n_links:
            return params.scheme
        if params.migration == "deterministic":
            return "deterministic"
        return None if params.jump_scheme == "auto" else params.jump_scheme

    def rates_per_head(self, biomass: np.ndarray, time: float) -> np.ndarray:
        """How readily each species takes each route, before its weight. Only the ratios count."""
        if self._plain_rule:  # in which d cancels, even if it is 0
            return 10 ** (self.params.migration_allometry * self.community.niche[:, None])
        source, target, weight = self.params.patches.routes
        table = np.broadcast_to(self._table, (self.params.n_patches, self._table.shape[1]))
        points: dict[int, np.ndarray] = {
            Input.STATE: biomass.T[source],
            Input.THERE: biomass.T[target],
            Input.PARAMETER: table[source],
            Input.THERE_PARAMETER: table[target],
            Input.TIME: np.full((len(source), 1), time),
            Input.DISTANCE: np.frombuffer(self.system.distances)[:, None],
            Input.TOTAL_WEIGHT: np.bincount(source, weight)[source, None],
        }
        return outputs_at(self._rule, points).T
