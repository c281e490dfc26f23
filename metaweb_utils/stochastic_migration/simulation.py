"""One meta-food web over time, labelled so that a later run can go on from it on the same web.

A run notes the origin of its web on its `species` coordinate, where the note survives selection,
arithmetic and NetCDF. The note names the replicate, from which the web can be drawn again. It
also counts the runs that led here, so that each draws other jumps.
"""

import hashlib
import json
import warnings
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from metaweb_utils.model.results import POPULATION, run_dataset
from metaweb_utils.model.starts import read_start
from metaweb_utils.networks.foodweb import FoodWeb
from metaweb_utils.params import LeftOut, sample_times
from metaweb_utils.stochastic_migration.community import MetaFoodWeb, run_bytes
from metaweb_utils.stochastic_migration.measures import add_migrants, two_effects
from metaweb_utils.stochastic_migration.params import Params
from metaweb_utils.sweep.limits import MOST_BYTES, allowed_memory, check_fits
from metaweb_utils.sweep.seeds import Seed, replicate_key, replicate_rng

_MOST_MOVES = 1e7  # in a log of jumps
_NO_SEED = LeftOut(0)


def simulate(
    params: Params,
    seed: Seed = _NO_SEED,
    replicate: int = 0,
    *,
    times: ArrayLike | None = None,
    start: ArrayLike | xr.Dataset | None = None,
    log_jumps: bool = False,
    switch_off: bool = False,
) -> xr.Dataset:
    """Replay one replicate, sampled at `times`: by default 2001, from start to end.

    The result holds `abundance` (time, species, patch), also named `biomass`; `alive`, `local` and
    `regional` at `params.duration`; `jumps`, `scheme` and `status`; and the web: `eats`, `level`
    and `niche`. `web_of` gives that web as a `FoodWeb`.

    `start` is an earlier run, which is continued on its own web, or the biomass at time 0 by
    species and patch. Labels are matched by name. Biomass taken from a run keeps that run's web
    too, unless you give a seed; a change of web is warned of. A continued run draws new jumps,
    even from the same seed.

    `log_jumps` adds `jump_time`, `_species`, `_source`, `_target`, `_count` and `_biomass`, with
    species and patches as positions. `switch_off` goes on for the settling time without migration,
    and marks the `rescued` and the `coexisting` populations.
    """
    rng = replicate_rng(seed, replicate)
    times = sample_times(times, params.duration + switch_off * params.settling_time, 2001)
    what = f"{params.n_species} species on {params.n_patches} patches at {len(times)} times"
    check_fits(run_bytes(params, len(times)), f"a run of {what}", min(MOST_BYTES, allowed_memory()))
    if log_jumps and params.movement is None and (moves := params.expected_moves) > _MOST_MOVES:
        raise ValueError(
            f"log_jumps would keep about {moves:.0e} moves, over the limit of "
            f"{_MOST_MOVES:.0e}; lower migration_rate or duration"
        )
    if start is None:
        system = MetaFoodWeb(params, rng)
    else:
        system = _continued(params, start, rng, seed_given=seed is not _NO_SEED)
    early, late = times[times <= params.duration], times[times > params.duration]
    run = system.run(params.duration, early, migrating=True, keep_log=log_jumps)
    samples = run.samples
    extras: dict[str, Any] = {f"jump_{name}": (("jump",), x) for name, x in run.log.items()}
    if switch_off and system.status == "ok":
        alone = system.run(params.settling_time, late - params.duration, migrating=False)
        samples = np.concatenate([samples, alone.samples])
        extras |= {name: (POPULATION, mark) for name, mark in two_effects(run, alone).items()}
    ok = system.status == "ok"
    results = {
        "alive": (POPULATION, run.alive & ok),
        "local": run.alive.mean() if ok else np.nan,
        "regional": run.alive.any(axis=1).mean() if ok else np.nan,
        "jumps": run.jumps,
        "scheme": run.scheme,
    }
    return _as_dataset(system, (("time", *POPULATION), samples), results | extras, time=times)


def simulate_adiabatic(params: Params, seed: Seed = 0, replicate: int = 0) -> xr.Dataset:
    """Replay one replicate of `adiabatic_limit`: its results, its web, and its `abundance`."""
    system = MetaFoodWeb(params, replicate_rng(seed, replicate))
    results = add_migrants(system)
    biomass = system.biomass * (1 if system.status == "ok" else np.nan)
    return _as_dataset(system, (POPULATION, biomass), results)


def _as_dataset(
    system: MetaFoodWeb, abundance: Any, results: dict[str, Any], **labels: Any
) -> xr.Dataset:
    """The abundance and the other results, joined by the web that gave them."""
    params, web = system.params, system.web
    variables = {
        "abundance": abundance,
        "biomass": abundance,
        **results,
        "eats": (("species", "prey"), _links(web)),
        "level": (("species",), web.trophic_levels),
        "niche": (("species",), system.niche),
    }
    labels |= {"species": web.names, "prey": web.names, "patch": params.patches.names}
    run = run_dataset(params, system.rng, system.status, variables, labels)
    seed, (replicate,) = replicate_key(system.origin)
    note = {"web_origin": f"{seed} {replicate} {_digest(web)}"}
    run.variables["species"].attrs = note | {"stage": system.stage} if system.stage else note
    return run


def web_of(run: xr.Dataset) -> FoodWeb:
    """The food web of a result of `simulate` or `simulate_adiabatic`, also after it was saved."""
    if not _is_run(run):
        raise ValueError("run must be one result of simulate or simulate_adiabatic")
    own = json.loads(run.attrs.get("params", "{}")).get("web")
    return FoodWeb.from_dict(own) if own else _web_in(run)


def _is_run(run: Any) -> bool:
    return isinstance(run, xr.Dataset) and "eats" in run and run["eats"].ndim == 2


def _web_in(run: xr.Dataset) -> FoodWeb:
    names = run["prey"].values
    if set(names) != set(run["species"].values):
        raise ValueError("the run has lost some of its species; select none of them")
    return FoodWeb(run["eats"].sel(species=names).transpose("species", "prey").values, names)


def _links(web: FoodWeb) -> np.ndarray:
    """Those that the equations use: the web's, less cannibalism."""
    return web.eats & ~np.eye(web.n_species, dtype=bool)


def _digest(web: FoodWeb) -> str:
    order = np.argsort(web.names)
    links = np.packbits(_links(web)[np.ix_(order, order)]).tobytes()
    return hashlib.sha256(repr(sorted(web.names)).encode() + links).hexdigest()[:16]


def _continued(
    params: Params, start: Any, rng: np.random.Generator, seed_given: bool
) -> MetaFoodWeb:
    """The meta-food web that goes on from `start`."""
    whole = isinstance(start, xr.Dataset)
    biomass = _last_biomass(start) if whole else start
    coords = getattr(biomass, "coords", {})
    note = coords["species"].attrs if "species" in coords else {}
    origins, earlier, stage = [rng], None, 0
    if "web_origin" in note:
        seed, replicate, earlier = note["web_origin"].split()
        stage = int(note.get("stage", 0)) + ("time" not in coords or bool(coords["time"].any()))
        if whole or not seed_given:  # a seed beside bare biomass may be meant to choose the web
            origins.insert(0, replicate_rng(int(seed), int(replicate)))
    earlier = _digest(_web_in(start)) if whole else earlier
    for origin in origins:
        system = MetaFoodWeb(params, rng, origin, stage)
        if kept := earlier == _digest(system.web):
            break
    biomass = _in_order(biomass, system.web.names, params.patches.names)
    system.biomass = read_start(biomass, system.system.names).state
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
    return system


def _last_biomass(run: xr.Dataset) -> xr.DataArray:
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
    if not isinstance(start, xr.DataArray | pd.DataFrame) or start.ndim != 2:
        return start

    def fit(table: Any) -> int:
        axes = zip(table.axes, POPULATION, names, strict=True)
        return sum((axis.name == kind) + (set(axis) == set(ours)) for axis, kind, ours in axes)

    table = start.to_pandas() if isinstance(start, xr.DataArray) else start
    table = max(table, table.T, key=fit)
    for axis, (labels, kind, ours) in enumerate(zip(table.axes, POPULATION, names, strict=True)):
        if set(labels) != set(ours) and list(labels) != list(range(len(labels))):
            message = f"the {kind} labels of start are not this run's, so they are taken in order"
            warnings.warn(message, RuntimeWarning, stacklevel=4)
            table = table.set_axis(range(len(labels)), axis=axis)
    return table
