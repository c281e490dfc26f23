"""Where a run begins: a start in any of its many forms, with the past of the run that it continues.

A run keeps its past in the attributes of the result and of its abundances, as numbers and JSON.
"""

import json
import math
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from metaweb_utils.kernels.tracing.labels import labels_of
from metaweb_utils.model.events import Event
from metaweb_utils.model.values import PerPatch, Values, by_name, in_order, per_patch, real_array
from metaweb_utils.sweep.seeds import Purpose, stream

Names = tuple[str, ...]


class Past(NamedTuple):
    """The past of one moment of a run."""

    time: float = 0.0
    stage: int = 0  # how many random runs led here; each draws other numbers
    destroyed: tuple[str, ...] = ()
    changes: tuple[tuple[str, Any, Any], ...] = ()  # a parameter, its first value and its new one
    origin: tuple[int, int] | None = None  # the seed and the replicate, which decide a noise

    def applied_to(self, values: Values) -> Values:
        """With the events' changes, but for parameters that have since been given other values."""
        own = json.loads(values.model_dump_json()) if self.changes else {}
        saved = {name: new for name, first, new in self.changes if own.get(name, ...) == first}
        return values.replace(**{k: _value(k, x) for k, x in saved.items()}) if saved else values


def draws_of(rng: np.random.Generator, purpose: Purpose, past: Past) -> np.random.Generator:
    """A replicate's stream. A continued run must not draw the numbers of the run before it."""
    draws = stream(rng, purpose)
    bits: Any = draws.bit_generator
    return np.random.Generator(bits.jumped(past.stage)) if past.stage else draws


def past_of(given: Any) -> Past:
    """That of a run's end or of one of its samples. Anything else has none."""
    if not hasattr(given, "coords"):
        return Past()
    attrs = given.attrs
    time, begin = given.coords.get("time"), attrs.get("start_time", 0)
    replicate = given.coords.get("replicate", attrs.get("replicate"))
    known = "seed" in attrs and replicate is not None and not np.ndim(replicate)
    one_sample = time is not None and time.size > 0 and time.dtype.kind in "iuf"
    now = float(time.values.max()) if one_sample else begin + attrs.get("duration", math.inf)
    destroyed, changes = (json.loads(attrs.get(key, "[]")) for key in ("destroyed", "changes"))
    return Past(
        now if now < math.inf else 0.0,
        int(attrs["stage"]) + (now > begin) if "stage" in attrs else 0,
        tuple(patch for when, patch in destroyed if when <= now),
        tuple(tuple(change) for when, *change in changes if when <= now),
        (int(attrs["seed"]), int(replicate)) if known else None,
    )


def remembered(past: Past, events: Iterable[Event], values: Values, draws: bool) -> dict[str, Any]:
    """The attributes of a run that began with this past and these values, and met these events."""
    destroyed, changes = [(0.0, patch) for patch in past.destroyed], []
    for event in events:
        if event.parameters:
            first, new = values.model_dump(), values.replace(**event.parameters).model_dump()
            changes += [(event.time, name, first[name], new[name]) for name in event.parameters]
        elif event.species is None:
            destroyed += [(event.time, str(patch)) for patch in event.patches or ()]
    listed = {"destroyed": destroyed, "changes": changes}
    attrs: dict[str, Any] = {key: json.dumps(x) for key, x in listed.items() if x}
    return attrs | {"stage": past.stage} if draws or past.stage else attrs


def _value(name: str, saved: Any) -> Any:
    if not isinstance(saved, dict):
        return saved
    if "per_patch" not in saved:
        raise ValueError(
            f"an event changed the parameter {name!r} to a value that is not kept with "
            f"the run; give it to the Model, with model.replace(parameters={{{name!r}: ...}})"
        )
    values, patches = _value(name, saved["per_patch"]), saved["patches"]
    return per_patch(dict(zip(patches, values, strict=True)) if patches else values)


class Start(NamedTuple):
    """`is_open` is False for a patch that the run being continued had destroyed."""

    state: np.ndarray
    is_open: np.ndarray
    past: Past = Past()


def read_start(
    given: Any, names: tuple[Names, Names, Names], name: str = "start", signed: bool = False
) -> Start:
    """Any form but a function. With `signed`, abundances may be negative."""
    (patches, species, traits), past = names, past_of(given)
    variables = species + traits
    if hasattr(given, "data_vars"):
        if "destruction_time" in given and "patch" in given.dims:  # all that older runs have
            lost = given.patch.values[given.destruction_time.values <= past.time]
            past = past._replace(destroyed=tuple(map(str, lost)))
        given = _end_of_run(given, traits, name)
    state, is_open = _as_array(given, variables, patches, name), np.ones(len(patches), bool)
    if past.destroyed:
        is_open = ~np.isin(patches, past.destroyed)
        state[: len(species), ~is_open] = 0
    bad = ~np.isfinite(state)
    bad[: len(species)] |= (state[: len(species)] < 0) & (not signed)
    if bad.any():
        i, u = np.argwhere(bad)[0]
        raise ValueError(
            f"{name} has {state[i, u]:g} for {variables[i]!r} on {patches[u]!r}; it must be "
            "finite, and only a trait may be negative"
        )
    return Start(state, is_open, past)


def renamed(given: Any, species: Mapping[Any, str], patches: Mapping[Any, str]) -> Any:
    """A start with a paper's own labels, such as patch numbers, changed to those of its Model."""
    if isinstance(given, xr.Dataset | xr.DataArray):
        for dim, names in {"species": species, "patch": patches}.items():
            if dim in given.indexes:
                given = given.assign_coords({dim: [names.get(x, x) for x in given.indexes[dim]]})
    elif isinstance(given, Mapping):  # its entries may be by patch
        return {species.get(key, key): renamed(x, patches, patches) for key, x in given.items()}
    return given


def _end_of_run(run: Any, traits: Names, name: str) -> dict[str, Any]:
    if "status" in run and (run.status != "ok").any():
        raise ValueError(f"{name} is a run that failed: {run.status.values}")
    abundance = next((run[key] for key in ("abundance", "final") if key in run), None)
    if abundance is None or "species" not in abundance.dims:
        raise ValueError(f"{name} is a Dataset, but has no abundance by species")
    if missing := [trait for trait in traits if trait not in run]:
        raise ValueError(f"{name} is a run without the trait {missing[0]!r}; give a dict by name")
    if "time" in abundance.dims:
        end = run.attrs.get("start_time", 0) + run.attrs.get("duration", 0)
        if run.time.values.max(initial=-np.inf) == run.attrs.get("last_sample") != end:
            raise ValueError(
                f"{name} is a run whose end was not sampled; put its duration among its `times`, "
                "or choose a sample with run.isel(time=-1)"
            )
        latest = run.time.values.argmax()
        run, abundance = run.isel(time=latest), abundance.isel(time=latest)
    columns = {str(species): abundance.sel(species=species) for species in abundance.species.values}
    return columns | {trait: run[trait] for trait in traits}


def _as_array(given: Any, variables: Names, patches: Names, name: str) -> np.ndarray:
    shape = len(variables), len(patches)
    if hasattr(given, "dims"):
        along = [dim for dim in given.dims if dim != "patch"]
        if along not in ([], ["species"], ["variable"]):
            raise ValueError(
                f"{name} has the dimensions {given.dims}, and may have only species and patch; "
                "choose one value of the others, as with .isel(time=-1)"
            )
        given = PerPatch(given, name) if "patch" in given.dims else given
    elif hasattr(given, "columns"):
        given = PerPatch(given.T, name)
    elif isinstance(given, Mapping):
        entries = by_name(given, variables, "species or trait", name)
        return np.array([_on_patches(entry, patches, name) for entry in entries])
    elif isinstance(given, list | tuple):
        labelled = any(isinstance(entry, PerPatch) or labels_of(entry) for entry in given)
        given = [_on_patches(entry, patches, name) for entry in given] if labelled else given
    if isinstance(given, PerPatch):
        array = given.matched(patches, name, variables).on(patches, name).T
        array = np.broadcast_to(array, shape) if array.ndim == 1 else array
    else:
        array = in_order(name, given, "species or trait", variables)
    if array.shape not in ((), shape[:1], shape):
        raise ValueError(
            f"{name} has shape {array.shape}. Give one number, {shape[0]} (one for each species "
            f"and trait), an array of shape {shape}, or mw.per_patch(values)"
        )
    return np.full(shape, array[:, None] if array.ndim == 1 else array, float)


def _on_patches(entry: Any, patches: Names, name: str) -> np.ndarray:
    several = isinstance(entry, PerPatch | Mapping) or np.ndim(entry)
    values = per_patch(entry).on(patches, name) if several else real_array(name, entry)
    if values.ndim > 1:
        raise ValueError(f"each entry of {name} must be one number, or one for each patch")
    return np.full(len(patches), values, float)
