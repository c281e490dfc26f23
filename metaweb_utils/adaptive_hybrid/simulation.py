"""Runs communities: on the accelerator if it computes their equations, or else as a Model."""

import functools
import operator
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from metaweb_utils.adaptive_hybrid import accelerator, equations
from metaweb_utils.adaptive_hybrid.accelerator import ABSENT, LOG_NOTHING
from metaweb_utils.adaptive_hybrid.community import HybridCommunity, draw_community, shares
from metaweb_utils.adaptive_hybrid.params import Params
from metaweb_utils.kernels.lanes import WIDTH, lane_zeros
from metaweb_utils.kernels.rosenbrock import STAGES
from metaweb_utils.kernels.solver import STATUS_NAMES, new_queue, new_solver
from metaweb_utils.kernels.tracing.graph import Graph, Input, Record, Term
from metaweb_utils.model.experiment import Experiment
from metaweb_utils.model.model import Model
from metaweb_utils.model.results import run_dataset
from metaweb_utils.model.starts import read_start
from metaweb_utils.model.system import MOST_VARIABLES, System
from metaweb_utils.model.values import Values, positions
from metaweb_utils.model.variants import code_digest
from metaweb_utils.params import sample_times
from metaweb_utils.sweep.limits import check_memory
from metaweb_utils.sweep.measures import check_interrupt, off_turn
from metaweb_utils.sweep.seeds import Seed, replicate_rng, stream

_PAIR = ("consumer", "plant")
_EFFORTS = {"effort": _PAIR, "plant_effort": _PAIR[::-1]}
# The `code_digest` of the `equations.py` that the kernel computes. Renew it only with the kernel.
KERNEL_EQUATIONS = "eaf8c29452411666"
# The work in one kernel call: about a fifth of a second.
_WORK_PER_CALL = 200_000_000
_model_fields = operator.attrgetter(
    "n_species", "web", "plant_gain", "duration", "threshold", "extinction", "tolerance"
)


def model(params: Params, seed: Seed = 0, replicate: int = 0) -> Model:
    """The community that a sweep draws for this replicate, as a Model of `equations.py`.

    The logarithms of the efforts are its traits. Run it with
    `model.simulate(start(params, seed, replicate), params.duration)`. Under
    `extinction="count_at_end"` it has no threshold, and the last abundances are yours to judge.
    """
    _check_size(params)
    community = draw_community(params, replicate_rng(seed, replicate))
    plants, consumers = params._names
    values, traits = parameters(params, community), params._traits
    return params.build_model(
        equations.equations, plants + consumers, values, traits=traits, threshold=_floor(params)
    )


def start(params: Params, seed: Seed = 0, replicate: int = 0) -> dict[str, float]:
    """That replicate's first abundances and log efforts, by the names that its `model` uses.

    A pair with no link has a log effort of 0, which the equations ignore.
    """
    community = draw_community(params, replicate_rng(seed, replicate))
    plants, consumers = params._names
    values = np.nan_to_num([*community.start_abundance, *community.start_log_effort], neginf=0)
    return dict(zip(plants + consumers + params._traits, values.tolist(), strict=True))


def simulate(
    params: Params,
    seed: Seed = 0,
    replicate: int = 0,
    *,
    times: ArrayLike | None = None,
    start: Any = None,
) -> xr.Dataset:
    """Replay one replicate, sampled at `times`: by default 1001, from 0 to the duration.

    `start` takes the place of the drawn start, in any form that `Model.simulate` takes. An earlier
    run is continued with its efforts. Abundances alone begin with the drawn efforts.

    The result holds `abundance` (time, species), `effort` and `log_effort` (time, consumer, plant),
    `alive` and `persistence` at the end, `status`, and the community: `linked`, `mutualistic`,
    `interaction_rate`, `growth_rate` and `competition`.
    """
    rng, times = replicate_rng(seed, replicate), sample_times(times, params.duration, 1001)
    needed = 4 * run_bytes(params) + 16 * len(times) * (params._n_efforts + params.n_consumers)
    check_memory(
        needed, f"{len(times)} times of n_species={params.n_species}", "give fewer times or species"
    )
    community = draw_community(params, rng)
    if start is not None:
        start = start(stream(rng, "start")) if callable(start) else start
        abundance, logs = _read_start(start, params, community.start_log_effort)
        community = community._replace(start_abundance=abundance, start_log_effort=logs)
    fractions = np.append(times / params.duration, 1.0)
    (logs,), (status,) = integrate([params], [community], [rng], fractions, efforts=True)

    log_abundance, log_effort = np.split(logs, [params.n_species], axis=1)
    variables: dict[str, Any] = {"abundance": (("time", "species"), np.exp(log_abundance[:-1]))}
    for name, table in _tables(params, log_effort[:-1]).items():
        variables[name] = ("time", *_EFFORTS[name]), shares(np.exp(table))
        variables[f"log_{name}"] = ("time", *_EFFORTS[name]), table
    alive = log_abundance[-1] >= np.log(params.threshold)
    variables |= {
        "alive": (("species",), alive),
        "persistence": alive.mean() if status == "ok" else np.nan,
        "linked": (_PAIR, community.linked),
        "mutualistic": (_PAIR, community.mutualistic),
        "interaction_rate": (_PAIR, community.linked * community.interaction_rate),
        "growth_rate": (("species",), community.growth_rate),
        "competition": (("plant", "competitor"), community.competition),
    }
    plants, consumers = params._names
    names = {"species": plants + consumers, "plant": plants, "competitor": plants}
    labels = {"time": times, **names, "consumer": consumers}
    return run_dataset(params, rng, status, variables, labels, duration=params.duration)


def _tables(params: Params, flat: np.ndarray) -> dict[str, np.ndarray]:
    """The last axis as the consumers' table of efforts, and as the plants' if they have one."""
    rows = {"effort": params.n_consumers, "plant_effort": params.n_plants}
    parts = np.split(flat, [params.n_consumers * params.n_plants], axis=-1)
    return {
        name: part.reshape(*flat.shape[:-1], n, part.shape[-1] // n)
        for (name, n), part in zip(rows.items(), parts, strict=True)
        if part.shape[-1]
    }


def _read_start(given: Any, params: Params, drawn: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A user's start as abundances and log efforts, which are the `drawn` ones if it holds none."""
    plants, consumers = map(tuple, params._names)
    species, traits = plants + consumers, tuple(params._traits)
    if hasattr(given, "data_vars"):
        with_traits = any(trait in given for trait in traits)
    else:
        count = len(given) if isinstance(given, Mapping | list | tuple) else np.size(given)
        with_traits = count > len(species) and "time" not in getattr(given, "dims", ())
    names = ("patch 1",), species, traits if with_traits else ()
    abundance, logs = np.split(read_start(given, names).state[:, 0], [len(species)])

    if "log_effort" in getattr(given, "data_vars", ()):
        if params.plant_gain == "own_efforts" and "log_plant_effort" not in given:
            raise ValueError("start is a run whose plants have no efforts; give its abundances")
        order = {
            dim: positions(given[dim].values, own, dim, "start")
            for dim, own in {"plant": plants, "consumer": consumers}.items()
        }
        end = given.isel(time=-1, missing_dims="ignore", **order)
        tables = [end[f"log_{name}"].transpose(*_EFFORTS[name]) for name in _tables(params, drawn)]
        logs = np.concatenate(tables, axis=None)
    if not logs.size:
        return abundance, drawn
    if not np.isfinite(logs[drawn > -np.inf]).all():
        raise ValueError(
            "start has no effort for a link of this community. Use the same seed and links, "
            "or give the abundances alone: run.abundance.isel(time=-1)"
        )
    logs = np.where(drawn > -np.inf, logs, drawn)
    for table in _tables(params, logs).values():  # views, so that this scales `logs`
        table -= np.nan_to_num(np.logaddexp.reduce(table, axis=1, keepdims=True), neginf=0)
    return abundance, logs


def is_accelerated(params: Params) -> bool:
    """Whether the kernel computes these equations."""
    return not params.variant and code_digest(equations) == KERNEL_EQUATIONS


def batch_key(params: Params) -> Hashable:
    """Runs can share a batch if this is the same for them."""
    if is_accelerated(params):
        shape = params.n_species, params.n_plants, params.plant_gain == "own_efforts"
        return *shape, any(params.guild_adaptation_rates), _is_varied(params), params.tolerance
    arrays = {name: np.asarray(getattr(x, "values", x)) for name, x in params.parameters.items()}
    layout = [(name, type(params.parameters[name]), x.shape, x.dtype) for name, x in arrays.items()]
    return id(params.equations), id(params.variance), *layout, *_model_fields(params)


def run_bytes(params: Params) -> float:
    """Roughly the memory of one run in a lane: its tables, the solver's stages and its samples."""
    if not is_accelerated(params):
        _check_size(params)  # a sweep asks this of every grid point, before its first run
    return 8 * (45 * params._n_efforts + 5 * params.n_plants**2 + 400 * params.n_species)


def integrate(
    params: Sequence[Params],
    communities: Sequence[HybridCommunity],
    rngs: Sequence[np.random.Generator],
    fractions: np.ndarray,
    efforts: bool,
) -> tuple[np.ndarray, list[str]]:
    """The logarithm of the state (run, sample, variable), and each run's status.

    Samples are taken at `fractions` of the duration. They hold the abundances, and then the tables
    of efforts if `efforts` is true. A failed run's samples are NaN.
    """
    stacked = HybridCommunity._make(np.array(field) for field in zip(*communities, strict=True))
    n, too_rare = params[0].n_species, stacked.start_abundance < [[_floor(p)] for p in params]
    stacked.start_abundance[too_rare] = 0
    samples = np.empty((len(params), len(fractions), n + efforts * params[0]._n_efforts))
    if efforts:  # the accelerator leaves out efforts that never change
        samples[:, :, n:] = stacked.start_log_effort[:, None]
    if is_accelerated(params[0]):
        statuses = _on_accelerator(params, stacked, fractions, samples)
    else:
        statuses = _on_engine(params, stacked, rngs, fractions, samples)
    if efforts:
        np.copyto(samples[:, :, n:], -np.inf, where=np.isinf(stacked.start_log_effort)[:, None])
    samples[np.not_equal(statuses, "ok")] = np.nan
    return samples, statuses


def _floor(params: Params) -> float:
    return params.threshold if params.extinction == "remove" else 0.0


def _on_accelerator(
    params: Sequence[Params], stacked: HybridCommunity, fractions: np.ndarray, samples: np.ndarray
) -> list[str]:
    batch, queue = _new_batch(params, stacked, fractions, samples), new_queue(len(params))
    n_plants, n_species, tolerance = params[0].n_plants, params[0].n_species, params[0].tolerance
    solver = new_solver(batch.start.shape[1], tolerance, tolerance, STAGES)
    steps = 1 + _WORK_PER_CALL // (n_plants * n_species * (100 + n_plants))
    with off_turn():
        while not accelerator.run(batch, solver, queue, steps):
            check_interrupt()
    return [STATUS_NAMES[status] for status in queue.status]


def _new_batch(
    params: Sequence[Params], stacked: HybridCommunity, fractions: np.ndarray, samples: np.ndarray
) -> accelerator.Jobs:
    with np.errstate(divide="ignore"):
        start, floor = np.log(stacked.start_abundance), np.log(list(map(_floor, params)))
    if any(params[0].guild_adaptation_rates):
        start = np.hstack([start, stacked.start_log_effort])
    # All constants lie side by side, so that one copy puts a job in a lane.
    tables = [floor.clip(ABSENT), *_constants(params, stacked)]
    constants = np.hstack([table.reshape(len(params), -1) for table in tables])
    lanes = lane_zeros(constants.shape[1])
    parts = np.split(lanes, np.cumsum([table[0].size for table in tables[:-1]]))
    floor, *views = (x.reshape(*t.shape[1:], WIDTH) for x, t in zip(parts, tables, strict=True))
    jobs = constants, start.clip(ABSENT), np.array([p.duration for p in params]), fractions, samples
    return accelerator.Jobs(*jobs, lanes, floor, accelerator.new_system(*views), *lane_zeros(3))


def _constants(params: Sequence[Params], stacked: HybridCommunity) -> list[np.ndarray]:
    """The arguments of `new_system`, each with the jobs along its first axis."""
    g, h, count = stacked.efficiency, stacked.handling_time, len(params)
    if _is_varied(params[0]):  # the accelerator then needs both of its sums
        per_visit, handling = np.stack([g, h], axis=1), np.tile([0.0, 1.0], (count, 1))
    else:
        per_visit, handling = g[:, None], h[:, 0, :1] / g[:, 0, :1]
    rate, flat = stacked.linked * stacked.interaction_rate, (*handling.shape, -1)
    weight, plant_weight = np.split(np.exp(stacked.start_log_effort), [g[0].size], axis=1)
    guilds = [(per_visit * rate[:, None]).reshape(flat), handling, stacked.adaptation_rate, weight]
    effect = np.where(stacked.mutualistic, g * stacked.plant_rate, -rate)
    if params[0].plant_gain == "own_efforts":
        rates = per_visit * (stacked.mutualistic * stacked.plant_rate)[:, None]
        adaptation = np.array([p.guild_adaptation_rates[2:] * p.n_plants for p in params])
        guilds += [rates.swapaxes(2, 3).reshape(flat), handling, adaptation, plant_weight]
        effect[stacked.mutualistic] = 0
    competition, effect = stacked.competition.reshape(count, -1), effect.reshape(count, -1)
    return [stacked.growth_rate, competition, effect, *guilds]


def _is_varied(params: Params) -> bool:
    """Whether h / g may differ between links, or be out of range."""
    g, h = params.efficiency, params.handling_time
    return isinstance(g, tuple) or isinstance(h, tuple) or g < 1e-6


def _check_size(params: Params) -> None:
    if (size := params.n_species + params._n_efforts) > MOST_VARIABLES:
        raise ValueError(
            f"n_species={params.n_species} gives {size:,} abundances and efforts. That is too many "
            f"for a Model, and so for changed equations: the limit is {MOST_VARIABLES:,}"
        )


def parameters(params: Params, community: HybridCommunity) -> dict[str, Any]:
    """The `p` of the equations."""
    tables = community._asdict().items()
    values = {name: x.astype(float) for name, x in tables if not name.startswith("start")}
    if params.plant_gain == "own_efforts":
        values["plant_adaptation_rate"] = params.guild_adaptation_rates[2]
    return values


def _on_engine(
    params: Sequence[Params], stacked: HybridCommunity, rngs: Any, fractions: Any, samples: Any
) -> list[str]:
    first, n, width = params[0], params[0].n_species, samples.shape[2]
    communities = map(HybridCommunity._make, zip(*stacked, strict=True))
    system = model(first, rngs[0])._system
    values = [
        Values(parameters(p, community) | dict(p.parameters), *system.names)
        for p, community in zip(params, communities, strict=True)
    ]
    abundance, logs = stacked.start_abundance, np.nan_to_num(stacked.start_log_effort, neginf=0)
    statuses = np.full(len(params), "", object)

    @off_turn()  # but not while the Model is made, which changes the filters of warnings
    def run(system: System, chosen: np.ndarray, species: np.ndarray) -> None:
        jobs = np.flatnonzero(chosen)
        starts = iter(np.hstack([species, logs[jobs]]))
        options = first.duration, fractions * first.duration, (), first.tolerance
        experiment = Experiment(system, values[0], lambda _: next(starts), *options)
        for runs in experiment.run(
            [values[job] for job in jobs], [rngs[job] for job in jobs.tolist()]
        ):
            done, jobs = np.split(jobs, [len(runs.status)])
            samples[done], statuses[done] = runs.samples()[0][:, :, :width, 0], runs.status

    # With no threshold, a species may fall for ever, or return from below 1e-300. Its logarithm
    # follows that in a third of the steps. It cannot follow an abundance that is, or reaches, 0.
    if first.extinction == "count_at_end" and not first.variance:
        logged = system._replace(species=(), traits=system.variables, threshold=np.zeros(0))
        logged = logged._replace(equations=_in_logarithms(system.equations, n))
        present = abundance.min(axis=1) > 0
        run(logged, present, np.log(abundance[present]))
    left = statuses != "ok"
    run(system, left, abundance[left])
    with np.errstate(divide="ignore"):
        samples[left, :, :n] = np.log(samples[left, :, :n].clip(0))
    return list(map(str, statuses))


@functools.lru_cache(maxsize=16)
def _in_logarithms(record: Record, n_species: int) -> Record:
    """The same equations, for a state that holds the logarithms of the abundances.

    They see any species that is rarer than `LOG_NOTHING` at that abundance, which none feels.
    """
    graph = Graph()

    def given(kind: int, i: int) -> Term:
        x = graph.input(kind, i)
        if kind == Input.STATE and i < n_species:
            return x.apply("exp", graph.term(LOG_NOTHING).maximum(x))
        return x

    rates = graph.load(record, given)
    for i in range(n_species):
        rates[i] /= given(Input.STATE, i)
    return graph.record(rates)
