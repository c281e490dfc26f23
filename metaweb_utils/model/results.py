"""Finished runs as labelled results, over time or summed up, which say how they were made."""

import functools
import inspect
import json
import textwrap
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from metaweb_utils.kernels.tracing.graph import Input, Record
from metaweb_utils.model.experiment import Experiment
from metaweb_utils.model.kernel.dense_output import SAME_MOMENT
from metaweb_utils.model.mistakes import warn
from metaweb_utils.model.runs import Runs
from metaweb_utils.model.starts import Start
from metaweb_utils.model.system import System
from metaweb_utils.model.values import Values, as_json
from metaweb_utils.params import versions
from metaweb_utils.sweep.results import Columns
from metaweb_utils.sweep.seeds import replicate_key

_LARGE_SHORTFALL = 0.2
_NUMBERS_AT_ONCE = 2e7
_FATES = ("y", "extinction_time", "underflowed")  # fields of a run's state
_RESULT_NAMES = """abundance alive extinction_time underflowed status jumps destruction_time time
    species patch replicate final average minimum maximum cv migrant_shortfall""".split()  # noqa: SIM905
POPULATION = ("species", "patch")
# These travel with the results of a user's measure, so that the sweep can warn once.
NOTES = _UNDERFLOWS, _SHORTFALL = "_underflows", "_shortfall"


def run_dataset(
    params: Any,
    rng: np.random.Generator,
    status: str,
    variables: Mapping[str, Any],
    labels: Mapping[str, Any],
    **attrs: Any,
) -> xr.Dataset:
    """A run's results, with its `status` and with attributes that say how it was made.

    Each variable is one value or a pair (dimensions, array), and `labels` name the positions along
    the dimensions. If the run failed, whatever lies along `time` is NaN, however few samples were
    given. With the attribute `duration`, a later start can tell whether the end was sampled.
    """
    labels = {dim: np.asarray(names) for dim, names in labels.items()}
    arrays, layout = {}, []
    for name, variable in {**variables, "status": status}.items():
        dims, values = variable if isinstance(variable, tuple) else ((), variable)
        if status != "ok" and dims[:1] == ("time",):
            values = np.full((len(labels["time"]), *np.shape(values)[1:]), np.nan)
        arrays[name] = np.asarray(values)
        layout.append((name, dims, arrays[name].shape))
    # Copying a Dataset of the same layout is several times quicker than making one.
    packed = tuple((dim, names.tobytes(), names.dtype) for dim, names in labels.items())
    run = _template(tuple(layout), packed).copy(data=arrays)
    seed, (replicate,) = replicate_key(rng)
    if "duration" in attrs:
        attrs["last_sample"] = labels["time"].max(initial=-np.inf)
    origin = {"seed": seed if seed < 2**63 else str(seed), "replicate": replicate}
    run.attrs = {"params": params.model_dump_json(), **attrs, **origin, **versions()}
    return run


@functools.lru_cache(maxsize=4)
def _template(layout: tuple[Any, ...], labels: tuple[Any, ...]) -> xr.Dataset:
    empty = {name: (dims, np.broadcast_to(0.0, shape)) for name, dims, shape in layout}
    return xr.Dataset(empty, {dim: np.frombuffer(names, dtype) for dim, names, dtype in labels})


def check_names(system: System, varying: Iterable[str]) -> None:
    """Each trait, varying parameter and output becomes a variable of the result."""
    outputs, taken = list(system.outputs.places) if system.outputs else [], set(_RESULT_NAMES)
    averages = [f"{name}_average" for name in outputs]
    kinds = {"a trait": system.traits, "a parameter": varying, "an output": outputs + averages}
    for kind, name in ((kind, name) for kind, names in kinds.items() for name in names):
        if not isinstance(name, str) or not name or "/" in name:
            raise ValueError(f"{name!r} cannot name {kind}; use letters, digits and underscores")
        if name in taken:
            raise ValueError(f"{name!r} cannot name {kind}, as it would name two of the results")
        taken.add(name)


def _fates(fields: np.ndarray, status: np.ndarray) -> dict[str, np.ndarray]:
    """From the _FATES: who is alive at the end, and when and how the others went."""
    (final, time, underflowed), ok = fields, (status == "ok")[:, None, None]
    alive, lost = ok & (final > 0), ok & ~(final > 0)
    time, underflowed = np.where(lost, time, np.nan), lost & (underflowed > 0)
    return {"alive": alive, "extinction_time": time, "underflowed": underflowed}


def _shortfall(runs: Runs) -> np.ndarray:
    """By species: the share of the migrants' flow that their sources were too small to send."""
    wanted, sent = runs.flows
    return 1 - np.divide(sent, wanted, out=np.ones(len(sent)), where=wanted > 0)


def datasets(experiment: Experiment, runs: Runs, **attrs: Any) -> list[xr.Dataset]:
    """Each run over time."""
    system, count, statuses = runs.system, len(runs.system.species), runs.status
    samples, outcomes = runs.samples()[0], _fates(runs.populations(_FATES), statuses)
    np.maximum(samples[:, :, :count], 0, out=samples[:, :, :count])
    check_names(system, runs.varied)  # an event or a sweep may have brought one
    marks: dict[str, Any] = {}
    shared: dict[str, Any] = {}
    if experiment.events:
        marks["event_times"] = np.array([event.time for event in experiment.events])
        marks["event_labels"] = "\n".join(map(str, experiment.events))
    if system.migrant:
        shared["jumps"] = int(runs.tally["jumps"])
        shared["migrant_shortfall"] = ("species",), _shortfall(runs)
    if runs.log:
        shared |= {f"jump_{name}": (("jump",), x) for name, x in runs.log.columns().items()}
    if not runs.is_open.all():
        times = np.where(runs.is_open, np.nan, 0.0)
        times[list(experiment.destroyed)] = list(experiment.destroyed.values())
        shared["destruction_time"] = ("patch",), times
    attrs |= _described(experiment)
    labels = {"time": runs.times, "species": np.array(system.species, str), "patch": system.patches}
    found, traits = [], list(enumerate(system.traits, count))
    for k, (values, rng) in enumerate(zip(runs.history[0][1], runs.replicates, strict=True)):
        variables = {
            "abundance": (("time", *POPULATION), samples[k, :, :count]),
            **{name: (("time", "patch"), samples[k, :, i]) for i, name in traits},
            **{name: (POPULATION, outcome[k]) for name, outcome in outcomes.items()},
            **_watched(runs, samples[k], k),
            **shared,
        }
        past = experiment.remembered(values, runs.past)
        run = run_dataset(values, rng, str(statuses[k]), variables, labels, **attrs | past)
        if runs.varied:  # `rates` needs these to find a noise again
            past |= {name: run.attrs[name] for name in ("seed", "replicate")}
        run.variables["abundance"].attrs = marks | past
        found.append(run)
    return found


def _watched(runs: Runs, samples: np.ndarray, run: int) -> dict[str, Any]:
    """One run's varying parameters and outputs, at its samples."""
    system, found = runs.system, {}
    for name, sampled in runs.varied.items():
        shape = runs.values[run].slots[name].shape
        by_species = shape == (len(system.species),)
        axes = ["species"] if by_species else [f"{name}_axis_{k}" for k in range(len(shape))]
        values = sampled[run].swapaxes(1, 2).reshape(len(sampled[run]), *shape, len(system.patches))
        found[name] = ("time", *axes, "patch"), values
    if system.outputs:
        outputs = _at_samples(system.outputs.record, runs, samples, run)
        for name, values in system.outputs.split(outputs).items():
            found[name] = ("time", *POPULATION[3 - values.ndim :]), values
    return found


def _at_samples(record: Record, runs: Runs, samples: np.ndarray, run: int) -> np.ndarray:
    """A record's results by time, result and patch, with the parameters of each moment."""
    tables = [values[run].table for _, values in runs.history]
    changes = [time * (1 - SAME_MOMENT) for time, _ in runs.history]
    current = np.searchsorted(changes, runs.times, "right") - 1
    varied = {}
    for name, sampled in runs.varied.items():
        for entry, place in enumerate(runs.values[run].slots[name].numbers):
            varied[place] = sampled[run, ..., entry]

    def given(part: np.ndarray, kind: int, i: int) -> np.ndarray:
        if kind != Input.PARAMETER:
            return samples[part, i] if kind == Input.STATE else runs.times[part, None]
        if i in varied:
            return varied[i][part]
        return np.array(np.broadcast_arrays(*(table[:, i] for table in tables)))[current[part]]

    found = np.empty((len(samples), len(record.outputs), samples.shape[2]))
    count = int(len(record) * len(samples) * samples.shape[2] / _NUMBERS_AT_ONCE) + 1
    for part in np.array_split(np.arange(len(samples)), count):
        values = record.evaluate(functools.partial(given, part), (len(part), samples.shape[2]))
        found[part] = values[list(record.outputs)].swapaxes(0, 1)
    return found


def labelled(system: System, state: np.ndarray, name: str) -> xr.DataArray:
    """An array by variable and patch."""
    return _state_template(system.variables, system.patches, name).copy(deep=False, data=state)


@functools.lru_cache(maxsize=4)
def _state_template(variables: tuple[str, ...], patches: tuple[str, ...], name: str) -> Any:
    empty = np.broadcast_to(0.0, (len(variables), len(patches)))
    coords = {"variable": list(variables), "patch": list(patches)}
    return xr.DataArray(empty, coords, ("variable", "patch"), name)


def labelled_jacobian(system: System, matrix: np.ndarray) -> xr.DataArray:
    """Its rows and columns run through the patches of the first variable, then of the second."""
    variables = np.repeat(system.variables, len(system.patches))
    patches = np.tile(system.patches, len(system.variables))
    labels = variables if len(system.patches) == 1 else variables + " on " + patches
    coords: dict[str, Any] = {}
    for dim in ("row", "column"):
        coords |= {dim: labels, f"{dim}_variable": (dim, variables), f"{dim}_patch": (dim, patches)}
    return xr.DataArray(matrix, coords, ("row", "column"), "jacobian")


def source_of(function: Any) -> str:
    """Its text where Python has that, and otherwise its name."""
    code = getattr(inspect.unwrap(getattr(function, "func", function)), "__code__", None)
    text = _text(code, code.co_filename) if code else ""
    return text or getattr(function, "__name__", type(function).__name__)


@functools.lru_cache(maxsize=64)
def _text(code: Any, unused_file: str) -> str:
    try:
        return textwrap.dedent(inspect.getsource(code)).strip()
    except (OSError, SyntaxError):
        return ""


def _described(experiment: Experiment) -> dict[str, Any]:
    """What was asked of the runs, in numbers and text, which NetCDF can hold."""
    system, start = experiment.system, experiment.start
    text = _listed(start.state) if isinstance(start, Start) else source_of(start)
    numbers = {name: getattr(experiment, name) for name in ("duration", "tolerance", "max_step")}
    numbers.update(burn_in=experiment.burn_in - experiment.begin, migrant=system.migrant or np.inf)
    attrs = {"start": text} | {name: value for name, value in numbers.items() if value < np.inf}
    if system.jump_scheme != "auto":
        attrs["jump_scheme"] = system.jump_scheme
    if system.threshold.any():
        attrs["threshold"] = _listed(system.threshold)
        attrs["threshold_interval"] = system.threshold_interval
    if len(system.patches) > 1:
        attrs["routes"] = _listed(np.column_stack(system.landscape.routes))
    if experiment.events:
        attrs["events"] = "\n".join(  # the new values of a change are in the attribute `changes`
            f"at {x.time!r}, {x}" + (f", by {x.amount!r}" if x.kind == "add" else "")
            for x in experiment.events
        )
    return attrs


def _listed(array: np.ndarray) -> str:
    return json.dumps(as_json(array))


def warn_of_losses(result: xr.Dataset, from_notes: bool = False) -> None:
    """One warning of each kind, however many populations and runs it concerns."""
    names = NOTES if from_notes else ("underflowed", "migrant_shortfall")
    underflowed, shortfalls = (np.asarray(result.variables.get(name, 0)) for name in names)
    if underflows := int(np.nansum(underflowed)):
        warn(
            f"{underflows} population{'s' if underflows > 1 else ''} fell below 1e-290 and "
            "underflowed to 0, so cannot grow back; see `underflowed`. Set a threshold if that "
            "counts as extinction, or follow the logarithm as a trait if it does not.",
            RuntimeWarning,
        )
    if np.any(shortfalls > _LARGE_SHORTFALL):
        warn(  # the text is always the same, so that Python shows it once for a loop of runs
            "some sources held less than one migrant, and sent only what they had, so a species "
            "lost over a fifth of its mean flow; see `migrant_shortfall`. For the full flow, make "
            "`migrant` smaller than the populations that send it",
            RuntimeWarning,
        )


class ModelMeasure:
    """The measure behind `Model.sweep`. Each run is summed up, or goes to the user's measure."""

    in_parts = streams_only = True

    def __init__(
        self, experiment: Experiment, measure: Callable[[Any], Mapping[str, Any]] | None
    ) -> None:
        self.experiment, self.measure = experiment, measure
        self._span = experiment.end - experiment.burn_in
        self.__name__ = getattr(measure, "__name__", "model")
        self.least_batch = 16 if experiment.system.form().patches_per_block else 1

    def attributes(self, values: Values) -> dict[str, Any]:
        """What a sweep adds to its own."""
        return _described(self.experiment) | self.experiment.remembered(values)

    def memory(self, values: Values) -> float:
        return self.experiment.run_bytes

    def __call__(self, values: Values, rng: np.random.Generator) -> Mapping[str, Any]:
        return self.batch([values], [rng])[0]

    def batch(
        self, values: list[Values], rngs: list[np.random.Generator]
    ) -> Sequence[Mapping[str, Any]]:
        batches = self.experiment.run(values, rngs)
        if self.measure is None:
            return self._summary(batches)
        return [self._measured(run) for runs in batches for run in datasets(self.experiment, runs)]

    def _measured(self, run: Any) -> Mapping[str, Any]:
        assert self.measure is not None
        if (status := run["status"].item()) != "ok":
            return {"status": status}
        result, notes = self.measure(run), {}
        if underflows := int(run["underflowed"].values.sum()):
            notes[_UNDERFLOWS] = float(underflows)
        most = run["migrant_shortfall"].values.max() if "migrant_shortfall" in run else 0
        if most > _LARGE_SHORTFALL:
            notes[_SHORTFALL] = most
        return {**result, **notes} if notes and isinstance(result, Mapping) else result

    @np.errstate(all="ignore")
    def _summary(self, batches: Iterable[Runs]) -> Columns:
        """The end of each run, and its course after the burn-in, found for all batches at once."""
        fields, statuses, extras = zip(*map(self._kept, batches), strict=True)
        status, system, span = np.concatenate(statuses), self.experiment.system, self._span
        ends, integrals = np.split(np.concatenate(fields, axis=1), [len(_FATES)])
        final, (origin, total, squares, least, most) = ends[0], integrals
        average = np.maximum(origin + total / span, 0)
        spread = np.sqrt(np.maximum(squares / span - (total / span) ** 2, 0))
        columns = {
            "final": final,
            "average": average,
            "minimum": np.clip(least, 0, final),
            "maximum": np.maximum(most, final),
            "cv": np.where(average > 1e-140, spread / average, np.nan),  # smaller squares underflow
            **_fates(ends, status),
            **{name: np.concatenate([each[name] for each in extras]) for name in extras[0]},
        }
        patch, species = {"patch": system.patches}, {"species": system.species}
        axes = {name: patch if x.ndim == 2 else species | patch for name, x in columns.items()}
        axes["migrant_shortfall"] = species
        return Columns(status, {name: (axes[name], x) for name, x in columns.items()})

    def _kept(self, runs: Runs) -> tuple[np.ndarray, np.ndarray, dict[str, np.ndarray]]:
        """Some fields of a batch's state, its statuses, and the results that only some have."""
        system = runs.system
        end = runs.by_patch(runs.state.y) if system.traits or system.outputs else np.empty(0)
        extras = {name: end[:, i] for i, name in enumerate(system.traits, len(system.species))}
        if system.outputs:  # their integrals were sampled once, at the end of the burn-in
            first, count = len(system.variables), len(system.outputs.record.outputs)
            gained = (end - runs.samples()[0][:, 0])[:, first : first + 2 * count]
            means, undefined = np.split(gained / self._span, 2, axis=1)
            extras |= system.outputs.split(np.where(undefined > 1e-6, np.nan, means), "_average")
        if system.migrant:
            extras["migrant_shortfall"] = np.tile(_shortfall(runs), (len(runs.values), 1))
        fields = *_FATES, "origin", "total", "squares", "least", "most"
        return runs.populations(fields), runs.status, extras
