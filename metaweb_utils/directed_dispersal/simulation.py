"""Runs invasions on the engine: one over time, or batches of them window by window."""

import inspect
import math
import operator
import warnings
from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from metaweb_utils.directed_dispersal import kernel, logarithms
from metaweb_utils.directed_dispersal.equations import equations, movement
from metaweb_utils.directed_dispersal.kernel import ABSENT, VARIABLES
from metaweb_utils.directed_dispersal.logarithms import Structure, to_logarithms, to_variables
from metaweb_utils.directed_dispersal.params import CONSUMERS, SPECIES, Params
from metaweb_utils.kernels.tracing.graph import Input
from metaweb_utils.model.dwindling import DyingAway
from metaweb_utils.model.model import Model
from metaweb_utils.model.results import POPULATION, run_dataset
from metaweb_utils.model.runs import Runs, StepObserver
from metaweb_utils.model.starts import read_start, renamed
from metaweb_utils.model.values import Values, per_patch
from metaweb_utils.networks.landscape import Landscape
from metaweb_utils.sweep.seeds import Seed, replicate_rng, stream

# A Model's advice is about `alive`, which this paper's results do not have.
warnings.filterwarnings("ignore", category=DyingAway, module=__name__)

_PATCHES, _MODEL_PATCHES = (1, 2), ("patch 1", "patch 2")
# The fields of Params that are parameters of the Model.
FIELDS = (
    "mortality",
    "fitness_exponent",
    *(f"{who}_{x}" for who in CONSUMERS for x in ("encounter_rate", "handling_time", "mobility")),
)
_UNDERFLOW = 1e-290
_MOST_SAMPLES = 2_000_000
FOLLOWED = ("survival", "variance")  # a run's abundances do not say what its parameters were
_RESIDENT_DENSITY = 0.1
_INVADERS = {"superior": SPECIES.index("inferior"), "inferior": SPECIES.index("superior")}
# A sixth of the shortest cycle. With longer steps the method damps a growing oscillation.
_LONGEST_STEP = 4.0
# Above this rate, stability holds the explicit method to steps too short to pay.
_STIFF_RATE = 2.0
_NO_TIMES = np.empty(0)
# Runs can move through time together only if these fields are equal.
_shared = operator.attrgetter(
    "resident", "extinction_threshold", "settling_time", "window", "tolerance"
)


def model(params: Params, seed: Seed = 0, replicate: int = 0) -> Model:
    """The resource and the two consumers, as a Model of `equations.py` or of your own.

    `carrying_capacity` is given per patch, and the other parameters have their names in `Params`.
    Run it with `model.simulate(start(params), params.duration)`. This paper draws nothing, so
    `seed` and `replicate` change nothing here.
    """
    replicate_rng(seed, replicate)
    if cost := params.moving_cost:
        params = params.replace(moving_cost=0.0, survival=lambda here, there, p: 1 - cost)
    for name in ("mutant_encounter_rate", "mutant_handling_time"):
        if getattr(params, name) is not None:
            raise ValueError(
                f"the Model has no mutant, so it cannot express {name}. Leave that out, or use "
                "mutant_fitness"
            )
    return _free_model(params)


def _free_model(params: Params) -> Model:
    """The same, leaving out the cost of moving and the mutants."""
    values = {name: getattr(params, name) for name in FIELDS}
    modes = params.mode, params.inferior_mode or params.mode
    if params.movement is not None:
        wanted = inspect.signature(params.movement).parameters.get("modes")
        if wanted and wanted.default is wanted.empty:
            params = params.replace(movement=partial(params.movement, modes=modes))
    return params.build_model(
        equations,
        SPECIES,
        {"carrying_capacity": per_patch(params.carrying_capacities), **values},
        landscape=Landscape.chain(2),
        movement=partial(movement, modes=modes),
        threshold=params.extinction_threshold,
    )


def simulate(
    params: Params, seed: Seed = 0, replicate: int = 0, *, start: Any = None
) -> xr.Dataset:
    """The resident from time -`settling_time`, and the invader from time 0 to `duration`.

    `start` is the state at time 0, in any form that `Model.simulate` takes. It takes the place of
    both the settling and the invasion. `seed` and `replicate` decide a drawn start, a noise and a
    `variance`. Varying parameters and `variance` act from time 0, on the ordinary `model`.

    `abundance` is (time, species, patch). It underflows to 0 where `log10_abundance` and each
    consumer's `log10_total` do not. `resource`, `density` and `log10_resource` are parts of these.
    """
    rng, (batch,) = replicate_rng(seed, replicate), batches([params])
    time = _sample_times(params if start is None else params.replace(settling_time=0))
    parts, varied = [], {}
    if start is None:
        batch.settle(time[time < 0] + params.settling_time)
        parts.append(batch.samples())
        batch.introduce()
    else:
        logs = _read_logarithms(start(stream(rng, "start")) if callable(start) else start)
        batch.states = to_variables(batch.structure, logs[None])
    if is_changing(params) and batch.status == "ok":
        plain = model(params.replace(mutant_encounter_rate=None, mutant_handling_time=None))
        first = np.exp(to_logarithms(batch.structure, batch.states)[0][0])
        run = plain.simulate(
            first, params.duration, times=time[time >= 0], seed=rng, tolerance=params.tolerance
        )
        with np.errstate(divide="ignore"):
            parts.append((np.log(run.abundance.values), np.log(run.abundance.values.sum(axis=2))))
        series = [run[name].reindex(time=time) for name in params.parameters if name in run]
        varied, status = {x.name: (x.dims, x.values) for x in series}, run.status.item()
    else:
        batch.begin(params.duration, time[time >= 0])
        batch.run(params.duration)
        parts.append(batch.samples())
        status = batch.status.item()
    logs, log_totals = map(np.concatenate, zip(*parts, strict=True))
    variables: dict[Any, Any] = {
        "abundance": (("time", *POPULATION), np.exp(logs)),
        "log10_abundance": (("time", *POPULATION), logs / math.log(10)),
        "resource": (("time", "patch"), np.exp(logs[:, 0])),
        "density": (("time", "consumer", "patch"), np.exp(logs[:, 1:])),
        "log10_resource": (("time", "patch"), logs[:, 0] / math.log(10)),
        "log10_total": (("time", "consumer"), log_totals[:, 1:] / math.log(10)),
    }
    labels = {"time": time, "species": SPECIES, "consumer": CONSUMERS, "patch": _PATCHES}
    return run_dataset(params, rng, status, variables | varied, labels, duration=params.duration)


def _sample_times(params: Params) -> np.ndarray:
    """The multiples of the sampling interval that fall within the run."""
    interval = params.sampling_interval
    before, after = params.settling_time / interval, params.duration / interval
    if before + after > _MOST_SAMPLES:
        raise ValueError(
            f"sampling_interval {interval:g} gives {before + after:.3g} samples; "
            f"at most {_MOST_SAMPLES:,} are allowed"
        )
    steps = np.arange(-math.floor(before + 1e-9), math.floor(after + 1e-9) + 1)
    return np.clip(steps * interval, -params.settling_time, params.duration)


def start(params: Params, seed: Seed = 0, replicate: int = 0) -> dict[str, list[float]]:
    """Each species' abundance in the two patches at time 0, by the names that `model` uses.

    The resident has had `settling_time` alone, and the invader has just arrived at its `inoculum`.
    """
    replicate_rng(seed, replicate)
    (batch,) = batches([params])
    batch.settle()
    if batch.status != "ok":
        raise ValueError(f"the resident's run failed: {batch.status.item()}")
    batch.introduce()
    (logs,), _ = to_logarithms(batch.structure, batch.states)
    for species, patch in np.argwhere(np.isfinite(logs) & (logs < math.log(_UNDERFLOW)))[:1]:
        warnings.warn(
            f"the {SPECIES[species]} on patch {_PATCHES[patch]} is at "
            f"1e{logs[species, patch] / math.log(10):.0f}, which underflows in this start, so it "
            "cannot grow back. This paper's simulate follows it, if you give it no start.",
            RuntimeWarning,
            stacklevel=2,
        )
    return dict(zip(SPECIES, np.exp(logs).tolist(), strict=True))


def _read_logarithms(given: Any) -> np.ndarray:
    """By species and patch. Where an earlier run has underflowed, its logarithms are used."""
    given = renamed(given, {}, {1: "patch 1", 2: "patch 2", "1": "patch 1", "2": "patch 2"})
    abundance, is_open, _ = read_start(given, (_MODEL_PATCHES, SPECIES, ()))
    if not is_open.all():
        raise ValueError("start is a run that destroyed a patch; continue it with its Model")
    with np.errstate(divide="ignore"):
        logs = np.log(abundance)
    if "log10_abundance" in getattr(given, "data_vars", ()):
        kept = given.log10_abundance.sel(species=list(SPECIES), patch=list(_MODEL_PATCHES))
        kept = kept.sel(time=kept.time.max()) if "time" in kept.dims else kept
        exact = kept.transpose("species", "patch").values * math.log(10)
        logs = np.where(np.maximum(logs, exact) < math.log(_UNDERFLOW), exact, logs)
    return logs


def leaving_rates(params: Params, abundance: xr.DataArray) -> xr.DataArray:
    """The rate per head at which each species leaves each patch, at these abundances.

    `abundance` is by species and patch, as in a run, and may have time or any other dimensions.
    """
    sizes = getattr(abundance, "sizes", {})
    if (sizes.get("species"), sizes.get("patch")) != (len(SPECIES), 2):
        raise ValueError("abundance must be a DataArray over all three species and both patches")
    (batch,) = batches([params])
    params.refuse("leaving_rates", but=FOLLOWED)
    ordered = abundance.sel(species=list(SPECIES)) if "species" in abundance.coords else abundance
    ordered = ordered.transpose("species", "patch", ...)
    x = ordered.values.reshape(VARIABLES, -1).astype(float)
    time = (xr.zeros_like(ordered[0, 0]) + ordered.coords.get("time", 0.0)).values.ravel()
    leaving = [logarithms.rates(batch.structure, i, "leaving") for i in range(len(SPECIES))]
    found = [logarithms.evaluate(record, x, batch.parameters[0], time) for record in leaving]
    return ordered.copy(data=np.reshape(found, ordered.shape)).transpose(*abundance.dims)


class Batch:
    """Runs on one `structure`. Each array has a row for each, and `params` are the first one's.

    `states` and `status` say where they are. At first the residents have just arrived.
    """

    def __init__(self, structure: Structure, runs: list[tuple[int, Params, Any, Any]]) -> None:
        self.places, cells, parameters, capacities = map(list, zip(*runs, strict=True))
        self.structure, self.params, self.parameters = structure, cells[0], np.array(parameters)
        self.invader = _INVADERS.get(self.params.resident)
        self._inocula = [params.inoculum for params in cells]
        logs = np.full((len(runs), len(SPECIES), 2), math.log(_RESIDENT_DENSITY))
        logs[:, 0] = np.log(np.array(capacities) / 2)
        if self.invader is not None:
            logs[:, self.invader] = ABSENT
        self.states, self.status = to_variables(structure, logs), np.full(len(runs), "ok")

    def settle(self, times: np.ndarray = _NO_TIMES) -> None:
        """Give the residents their time alone, with samples at `times` from their arrival.

        A column of a map differs only in the invader's parameters, so its resident is run once.
        """
        span = self.params.settling_time
        alone = self.structure._replace(absent=self.invader, delay=span)
        read = logarithms.system(alone).equations.inputs(Input.PARAMETER)
        residents = np.column_stack([self.parameters[:, read], self.states])
        _, first, copy_of = np.unique(residents, axis=0, return_index=True, return_inverse=True)
        self._runs = runs = self._on_engine(alone, first, span, times, probing=False)
        runs.advance(span)
        self.states = runs.state.y[:VARIABLES].T[copy_of.ravel()]
        self.status = runs.status[copy_of.ravel()]

    def introduce(self) -> None:
        """Add the invader at its inoculum."""
        if self.invader is not None:
            logs = np.log(self._inocula)[:, None, None] * np.ones((len(SPECIES), 2))
            columns = slice(2 * self.invader, 2 * self.invader + 2)
            self.states[:, columns] = to_variables(self.structure, logs)[:, columns]

    def begin(self, duration: float, times: np.ndarray = _NO_TIMES, probing: bool = False) -> None:
        """Prepare to `run` for at most `duration`. `probing` tallies what the invader meets."""
        self._runs = self._on_engine(self.structure, slice(None), duration, times, probing)
        self.states, self._now = self._runs.state.y[:VARIABLES].T, 0.0

    def run(self, span: float, rows: Any = slice(None)) -> np.ndarray:
        """Move these runs on by one window, and stop the others for good.

        The result is (rows, TALLIES), with means in place of the weighted sums.
        """
        going, notes = np.zeros(len(self.states), bool), self._runs.state.notes
        going[rows] = self.status[rows] == "ok"
        self._runs.stop(~going)
        notes[: kernel.WEIGHT] = np.tile(self.states.T, (2, 1))  # the peaks and troughs
        notes[kernel.WEIGHT : kernel.TALLIES] = 0
        notes[kernel.BEGAN], notes[kernel.PACE] = self._now, 1 / span
        self._now += span
        self._runs.advance(self._now)
        self.status = np.where(going, self._runs.status, self.status)
        weight = np.maximum(notes[kernel.WEIGHT], 1e-300)  # a run that has stopped has none
        notes[kernel.LEVEL : kernel.TALLIES] /= weight
        return notes[: kernel.TALLIES].T[rows].copy()

    def samples(self) -> tuple[np.ndarray, np.ndarray]:
        """The first run at its latest `times`, as `to_logarithms` gives it. NaN if it failed."""
        states = self._runs.samples()[0][0, :, :VARIABLES, 0]
        states = np.where(self.status[0] == "ok", states, np.nan)
        return to_logarithms(self.structure, states)

    def check_rates_per_head(self) -> None:
        """Refuse equations in which a species that has died out has no finite growth per head."""
        for i, name in enumerate(SPECIES):
            growth = logarithms.rates(self.structure, i, "growth")
            without = 0.1 * (np.arange(VARIABLES) // 2 != i)
            if not np.isfinite(logarithms.evaluate(growth, without, self.parameters.T, 0.1)).all():
                raise ValueError(
                    f"these equations give the {name} no finite growth rate per head when it is "
                    "absent, as happens with a supply from outside. This paper's measures follow "
                    "logarithms, and need that rate. Run such equations with model(params).simulate"
                )

    def _on_engine(
        self, structure: Structure, rows: Any, duration: float, times: np.ndarray, probing: bool
    ) -> Runs:
        self.check_rates_per_head()
        params, parameters, probe = self.params, self.parameters[rows], None
        if probing or params.movement is not None:  # a user's rates of leaving must be checked
            probe = logarithms.probe(structure, self.invader if probing else None)
        runs = Runs(
            logarithms.system(structure),
            [_Row(row) for row in parameters],
            self.states[rows, :, None],
            np.ones(1, bool),
            duration=duration,
            times=times,
            tolerance=params.tolerance,
            method=_method(params),
            watch=False,
            relative=False,  # an error in a logarithm is a relative error already
            max_step=_LONGEST_STEP,
            observer=StepObserver(kernel.tally, probe, kernel.PARAMETERS + parameters.shape[1]),
        )
        notes, threshold = runs.state.notes, params.extinction_threshold
        notes[kernel.PARAMETERS :] = parameters.T
        thresholds = notes[kernel.THRESHOLD : kernel.RESULTS]
        thresholds[:] = math.log(threshold) if threshold else -math.inf
        thresholds[1::2][list(logarithms.mobile(structure))] = -math.inf  # these are shares
        return runs


def is_changing(params: Params) -> bool:
    """Whether there is chance or a varying parameter, which logarithms cannot follow."""
    return any(name != "survival" for name in getattr(params, "changing_world", ()))


def batches(cells: Sequence[Params]) -> list[Batch]:
    """The runs of these parameters, in as few batches as can be. Each knows its `places` here."""
    models: dict[Any, _Recorded] = {}
    groups = defaultdict(list)
    for place, params in enumerate(cells):
        if not isinstance(params, Params):
            raise ValueError(f"expected directed_dispersal.Params, not {type(params).__module__}")
        functions = params.equations, params.movement, params.survival, params.variance
        own = (*map(id, functions), params.parameters) if params.variant else ()
        key = params.mode, params.inferior_mode, params.carrying_capacities, own
        if key not in models:
            models[key] = _Recorded(params)
        structure, parameters = models[key].at(params)
        plan = structure, _method(params), params.movement is None, _shared(params)
        groups[plan].append((place, params, parameters, models[key].capacities))
    return [Batch(structure, runs) for (structure, *_), runs in groups.items()]


def in_batches(measure: Callable[[Batch], list[Any]], cells: Sequence[Params]) -> list[Any]:
    """Apply `measure` to each batch, and put the results back in order."""
    results: dict[int, Any] = {}
    for batch in batches(cells):
        results.update(zip(batch.places, measure(batch), strict=True))
    return [results[place] for place in range(len(cells))]


class _Recorded:
    """A Model that serves all the runs which differ only in FIELDS, as recording one is slow."""

    def __init__(self, params: Params) -> None:
        model = _free_model(params)
        system, slots, table = model._system, model._values.slots, model._values.table
        rule = system.movement
        assert rule is not None
        size, table = table.shape[1], np.broadcast_to(table, (2, table.shape[1]))
        self.capacities = table[:, slots["carrying_capacity"].first]
        self._structure = Structure(system.equations, rule, system.survival, size)
        self._row = table.ravel().tolist()
        self._fields = {name: slots[name].first for name in FIELDS if name not in params.parameters}
        # A zero may show that a species stays put, and a whole power needs no logarithm.
        self._worth_fixing = {
            first + i: (0, 1, 2, 3) if i == slots["fitness_exponent"].first else (0,)
            for i in sorted({*rule.inputs(Input.PARAMETER), *rule.inputs(Input.THERE_PARAMETER)})
            for first in (0, size)
        } | {2 * size: (0,)}

    def at(self, params: Params) -> tuple[Structure, list[float]]:
        """The simplest structure that runs these parameters, and their values."""
        row = [*self._row, params.moving_cost]
        for name, i in self._fields.items():
            row[i] = row[self._structure.n_parameters + i] = getattr(params, name)
        fixed = tuple((i, row[i]) for i, values in self._worth_fixing.items() if row[i] in values)
        return self._structure._replace(fixed=fixed), row


class _Row(Values):
    """Values that have been checked already. To do so again would cost a tenth of a run."""

    def __init__(self, row: np.ndarray) -> None:
        self._given, self.slots, self.table = {}, {}, row[None]


def _method(params: Params) -> str:
    """The paper's equations get the implicit method where they need it, and a user's always do."""
    feeding = max(params.superior_encounter_rate, params.inferior_encounter_rate)
    feeding *= max(params.carrying_capacities)
    fastest = max(params.superior_mobility, params.inferior_mobility, feeding, params.mortality)
    rules = (
        params.superior_mobility and params.mode,
        params.inferior_mobility and (params.inferior_mode or params.mode),
    )
    # Explicit steps chatter on a kink, which would look like movement at a steady state.
    kinked = "fitness" in rules and params.fitness_exponent < 2
    return "implicit" if fastest > _STIFF_RATE or kinked or params.variant else "explicit"
