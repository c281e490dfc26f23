"""Labels a run's results, so that a later run can start from them on the same web.

A run notes the origin of its web on its `species` coordinate, where the note survives selection,
arithmetic and NetCDF. The note names the replicate, from which the web can be drawn again. It
also counts the runs that led here, so that each draws other jumps.
"""

import hashlib
import json
import warnings
from typing import TYPE_CHECKING, Any

import numpy as np

from metaweb_utils.kernels.tracing.labels import labels_of
from metaweb_utils.model.datasets import POPULATION
from metaweb_utils.model.starts import read_start
from metaweb_utils.networks.foodweb import FoodWeb
from metaweb_utils.stochastic_migration.community import draw_community
from metaweb_utils.stochastic_migration.dynamics import MetaFoodWeb
from metaweb_utils.stochastic_migration.params import Params
from metaweb_utils.sweep.seeds import replicate_key, replicate_rng

if TYPE_CHECKING:
    import xarray as xr

ABUNDANCE = ("abundance", "biomass")  # one array under two names


def as_dataset(system: MetaFoodWeb, variables: dict[str, Any], **coords: Any) -> "xr.Dataset":
    """Results, labelled and joined by the web that gave them."""
    import xarray as xr

    (web, eats, niche), (seed, (replicate,)) = system.community, replicate_key(system.origin)
    note: dict[str, Any] = {"web_origin": f"{seed} {replicate} {_digest(eats, web.names)}"}
    if system.stage:
        note["stage"] = system.stage
    variables = variables | {
        "eats": (("species", "prey"), eats),
        "level": ("species", web.trophic_levels),
        "niche": ("species", niche),
    }
    coords |= {
        "species": ("species", list(web.names), note),
        "prey": list(web.names),
        "patch": list(system.params.patches.names),
    }
    return xr.Dataset(variables, coords, {"params": system.params.model_dump_json()})


def web_of(run: "xr.Dataset") -> FoodWeb:
    """The food web of a result of `simulate` or `simulate_adiabatic`, also after it was saved."""
    if not _is_run(run):
        raise ValueError("run must be one result of simulate or simulate_adiabatic")
    own = json.loads(run.attrs.get("params", "{}")).get("web")
    return FoodWeb.from_dict(own) if own else _links_of(run)


def resume(
    params: Params, start: Any, rng: np.random.Generator, seed_given: bool
) -> tuple[MetaFoodWeb, np.ndarray]:
    """The meta-food web that goes on from `start`, and its biomass by species and patch."""
    whole = hasattr(start, "data_vars")
    biomass = _last_biomass(start) if whole else start
    coords = getattr(biomass, "coords", {})
    note = coords["species"].attrs if "species" in coords else {}
    origins, earlier, stage = [rng], None, 0
    if "web_origin" in note:
        seed, replicate, earlier = note["web_origin"].split()
        stage = int(note.get("stage", 0)) + ("time" not in coords or bool(coords["time"].any()))
        if whole or not seed_given:  # a seed beside bare biomass may be meant to choose the web
            origins.insert(0, replicate_rng(int(seed), int(replicate)))
    if whole:
        links = _links_of(start)
        earlier = _digest(links.eats, links.names)
    for origin in origins:
        community = draw_community(params, origin)
        if kept := earlier == _digest(community.eats, community.web.names):
            break
    system = MetaFoodWeb(params, rng, community, origin, stage)
    biomass = _in_order(biomass, community.web.names, params.patches.names)
    biomass = read_start(biomass, system.system).state
    if earlier and not kept:
        message = (
            "start comes from a run on another food web than the one that these params and this "
            "seed give. To continue on the same web, pass the whole run as start, and keep its "
            "web, n_species and connectance"
        )
        warnings.warn(message, RuntimeWarning, stacklevel=3)
    elif not earlier and not seed_given and params.web is None:
        message = (
            "start does not say which food web it belongs to, so it runs on the random web of "
            "seed 0. To continue an earlier run, pass that whole run as start; otherwise give a "
            "seed, or a web in params"
        )
        warnings.warn(message, RuntimeWarning, stacklevel=3)
    return system, biomass


def _is_run(run: Any) -> bool:
    return hasattr(run, "data_vars") and "eats" in run and run["eats"].ndim == 2


def _links_of(run: "xr.Dataset") -> FoodWeb:
    names = run["prey"].values
    if set(names) != set(run["species"].values):
        raise ValueError("the run has lost some of its species; select none of them")
    return FoodWeb(run["eats"].sel(species=names).transpose("species", "prey").values, names)


def _digest(eats: np.ndarray, names: tuple[str, ...]) -> str:
    order = np.argsort(names)
    links = np.packbits(eats[np.ix_(order, order)]).tobytes()
    return hashlib.sha256(repr(sorted(names)).encode() + links).hexdigest()[:16]


def _last_biomass(run: "xr.Dataset") -> "xr.DataArray":
    if not _is_run(run) or "biomass" not in run:
        raise ValueError("start must be biomass, or one result of simulate or simulate_adiabatic")
    if "time" not in run.dims:
        return run["biomass"]
    end = json.loads(run.attrs.get("params", "{}")).get("duration", 0)
    if not (run["time"] >= end).any():
        raise ValueError(
            f"start must be a run that was sampled at its end, time {end:g}; "
            "to go on from an earlier sample, pass run.sel(time=...)"
        )
    return run["biomass"].sel(time=run["time"].max())


def _in_order(start: Any, *names: tuple[str, ...]) -> Any:
    """A table with its species as rows. Unlike a Model, this paper lets foreign labels pass."""
    if len(labels_of(start)) != 2:
        return start
    table = start.to_pandas() if hasattr(start, "dims") else start

    def fit(table: Any) -> int:
        axes = zip(table.axes, POPULATION, names, strict=True)
        return sum((axis.name == kind) + (set(axis) == set(ours)) for axis, kind, ours in axes)

    table = max(table, table.T, key=fit)
    for axis, (labels, kind, ours) in enumerate(zip(table.axes, POPULATION, names, strict=True)):
        if set(labels) != set(ours) and list(labels) != list(range(len(labels))):
            message = f"the {kind} labels of start are not this run's, so they are taken in order"
            warnings.warn(message, RuntimeWarning, stacklevel=4)
            table = table.set_axis(range(len(labels)), axis=axis)
    return table
