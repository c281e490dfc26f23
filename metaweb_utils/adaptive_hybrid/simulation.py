"""One community in full: as a Model, its start, and its path through time."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from metaweb_utils.adaptive_hybrid.community import draw_community, shares
from metaweb_utils.adaptive_hybrid.dynamics import as_model, integrate, run_bytes
from metaweb_utils.adaptive_hybrid.params import Params
from metaweb_utils.model.model import Model
from metaweb_utils.model.results import run_dataset
from metaweb_utils.model.starts import read_start
from metaweb_utils.model.values import positions
from metaweb_utils.params import sample_times
from metaweb_utils.sweep.limits import check_memory
from metaweb_utils.sweep.seeds import Seed, replicate_rng, stream

_PAIR = ("consumer", "plant")
_EFFORTS = {"effort": _PAIR, "plant_effort": _PAIR[::-1]}


def model(params: Params, seed: Seed = 0, replicate: int = 0) -> Model:
    """The community that a sweep draws for this replicate, as a Model of `equations.py`.

    The logarithms of the efforts are its traits. Run it with
    `model.simulate(start(params, seed, replicate), params.duration)`. Under
    `extinction="count_at_end"` it has no threshold, and the last abundances are yours to judge.
    """
    return as_model(params, draw_community(params, replicate_rng(seed, replicate)))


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
