"""One community over time."""

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from metaweb_utils.adaptive_hybrid.community import draw_community, species_names
from metaweb_utils.adaptive_hybrid.dynamics import integrate, run_bytes
from metaweb_utils.adaptive_hybrid.params import Params
from metaweb_utils.params import sample_times
from metaweb_utils.sweep.seeds import Seed, replicate_rng

if TYPE_CHECKING:
    import xarray as xr

_MOST_BYTES = 2e9


def simulate(
    params: Params, seed: Seed = 0, replicate: int = 0, *, times: ArrayLike | None = None
) -> "xr.Dataset":
    """Replay one replicate, sampled at `times`: by default 1001, from 0 to the end time.

    The result holds `abundance` (time, species), `effort` (time, consumer, plant), `alive` and
    `persistence` at the end time, `status`, and the community: `linked`, `mutualistic`,
    `interaction_rate`, `growth_rate` and `competition`.
    """
    import xarray as xr

    rng, times = replicate_rng(seed, replicate), sample_times(times, params.end_time, 1001)
    _check_size(params, len(times))
    community = draw_community(params, rng)
    plants, consumers = species_names(params)
    fractions = np.append(times / params.end_time, 1.0)
    (logs,), (status,) = integrate([params], [community], fractions, efforts=True)

    n_species, table = len(community.growth_rate), ("consumer", "plant")
    alive = logs[-1, :n_species] >= np.log(params.threshold)
    if params.adaptation_rate > 0:
        effort = np.exp(logs[:-1, n_species:]).reshape(len(times), *community.linked.shape)
        effort /= np.maximum(effort.sum(axis=2, keepdims=True), 1e-300)
    else:
        effort = np.tile(community.start_effort, (len(times), 1, 1))
        effort *= 1 if status == "ok" else np.nan
    return xr.Dataset(
        {
            "abundance": (("time", "species"), np.exp(logs[:-1, :n_species])),
            "effort": (("time", *table), effort),
            "alive": ("species", alive),
            "persistence": alive.mean() if status == "ok" else np.nan,
            "status": status,
            "linked": (table, community.linked),
            "mutualistic": (table, community.mutualistic),
            "interaction_rate": (table, community.linked * community.interaction_rate),
            "growth_rate": ("species", community.growth_rate),
            "competition": (("plant", "competitor"), community.competition),
        },
        coords={
            "time": times,
            "species": plants + consumers,
            "plant": plants,
            "competitor": plants,
            "consumer": consumers,
        },
        attrs={"params": params.model_dump_json()},
    )


def _check_size(params: Params, n_times: int) -> None:
    needed = 4 * run_bytes(params) + 16 * n_times * (params.n_plants + 1) * params.n_consumers
    if needed > _MOST_BYTES:
        raise ValueError(
            f"{n_times} times of n_species={params.n_species} need {needed / 1e9:.1f} GB, "
            f"over the limit of {_MOST_BYTES / 1e9:g}; give fewer times or species"
        )
