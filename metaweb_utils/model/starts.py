"""Reads the many forms of a start as one array, by variable and patch."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from metaweb_utils.kernels.tracing.labels import labels_of
from metaweb_utils.model.past import Past, past_of
from metaweb_utils.model.system import System
from metaweb_utils.model.values import Labelled, PerPatch, by_name, per_patch, real_array


class Names(NamedTuple):
    """What a start must cover, for a caller that has no `System`."""

    species: tuple[str, ...]
    patches: tuple[str, ...]
    traits: tuple[str, ...] = ()

    @property
    def variables(self) -> tuple[str, ...]:
        return self.species + self.traits


_Named = System | Names


class Start(NamedTuple):
    """`is_open` is False for a patch that the run being continued had destroyed."""

    state: np.ndarray
    is_open: np.ndarray
    past: Past = Past()


def read_start(given: Any, system: _Named, name: str = "start", signed: bool = False) -> Start:
    """Any form but a function. With `signed`, abundances may be negative."""
    past = past_of(given)
    if hasattr(given, "data_vars"):
        if "destruction_time" in given and "patch" in given.dims:  # all that older runs have
            lost = given.patch.values[given.destruction_time.values <= past.time]
            past = past._replace(destroyed=tuple(map(str, lost)))
        given = _end_of_run(given, system, name)
    state, is_open = _as_array(given, system, name), np.ones(len(system.patches), bool)
    if past.destroyed:
        is_open = ~np.isin(system.patches, past.destroyed)
        state[: len(system.species), ~is_open] = 0
    bad = ~np.isfinite(state)
    bad[: len(system.species)] |= (state[: len(system.species)] < 0) & (not signed)
    if bad.any():
        i, u = np.argwhere(bad)[0]
        raise ValueError(
            f"{name} has {state[i, u]:g} for {system.variables[i]!r} on {system.patches[u]!r}; it "
            "must be finite, and only a trait may be negative"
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


def _end_of_run(run: Any, system: _Named, name: str) -> dict[str, Any]:
    if "status" in run and (run.status != "ok").any():
        raise ValueError(f"{name} is a run that failed: {run.status.values}")
    abundance = next((run[key] for key in ("abundance", "final") if key in run), None)
    if abundance is None or "species" not in abundance.dims:
        raise ValueError(f"{name} is a Dataset, but has no abundance by species")
    if missing := [trait for trait in system.traits if trait not in run]:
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
    return columns | {trait: run[trait] for trait in system.traits}


def _as_array(given: Any, system: _Named, name: str) -> np.ndarray:
    variables, patches = system.variables, system.patches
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
    elif labels_of(given):
        array = Labelled(name, given).in_order(name, "species or trait", variables)
    else:
        array = real_array(name, given)
    if array.shape not in ((), shape[:1], shape):
        raise ValueError(
            f"{name} has shape {array.shape}. Give one number, {shape[0]} (one for each species "
            f"and trait), an array of shape {shape}, or mw.per_patch(values)"
        )
    return np.full(shape, array[:, None] if array.ndim == 1 else array, float)


def _on_patches(entry: Any, patches: tuple[str, ...], name: str) -> np.ndarray:
    several = isinstance(entry, PerPatch | Mapping) or np.ndim(entry)
    values = per_patch(entry).on(patches, name) if several else real_array(name, entry)
    if values.ndim > 1:
        raise ValueError(f"each entry of {name} must be one number, or one for each patch")
    return np.full(len(patches), values, float)
