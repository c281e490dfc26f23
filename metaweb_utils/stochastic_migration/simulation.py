"""One meta-food web over time."""

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from metaweb_utils.model.starts import Past, draws_of
from metaweb_utils.params import LeftOut, sample_times
from metaweb_utils.stochastic_migration import community
from metaweb_utils.stochastic_migration.continuing import ABUNDANCE, POPULATION, as_dataset, resume
from metaweb_utils.stochastic_migration.dynamics import MetaFoodWeb, run_bytes
from metaweb_utils.stochastic_migration.measures import two_effects
from metaweb_utils.stochastic_migration.params import Params
from metaweb_utils.sweep.limits import MOST_BYTES, allowed_memory, check_fits
from metaweb_utils.sweep.seeds import Seed, replicate_rng

if TYPE_CHECKING:
    import xarray as xr

_MOST_MOVES = 1e7  # in a log of jumps
_NO_SEED = LeftOut(0)


def simulate(
    params: Params,
    seed: Seed = _NO_SEED,
    replicate: int = 0,
    *,
    times: ArrayLike | None = None,
    start: "ArrayLike | xr.Dataset | None" = None,
    log_jumps: bool = False,
    switch_off: bool = False,
) -> "xr.Dataset":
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
    _check_size(params, len(times), log_jumps)
    if start is None:
        web, biomass = MetaFoodWeb(params, rng), community.start(params, rng)
    else:
        web, biomass = resume(params, start, rng, seed is not _NO_SEED)
    events = draws_of(rng, "events", Past(stage=web.stage))
    early, late = times[times <= params.duration], times[times > params.duration]
    run = web.run(biomass, params.duration, events, early, keep_log=log_jumps)
    samples, status = run.samples, run.status
    extras: dict[str, Any] = {f"jump_{name}": ("jump", x) for name, x in run.log.items()}
    if switch_off and status == "ok":
        late = late - params.duration
        alone = web.run(run.biomass, params.settling_time, times=late, since=params.duration)
        samples, status = np.concatenate([samples, alone.samples]), alone.status
        extras |= {name: (POPULATION, mark) for name, mark in two_effects(run, alone).items()}
    if status != "ok":
        samples = np.full((len(times), *biomass.shape), np.nan)
    alive = (run.biomass > 0) & (status == "ok")
    variables = {
        **dict.fromkeys(ABUNDANCE, (("time", *POPULATION), samples)),
        "alive": (POPULATION, alive),
        "local": alive.mean() if status == "ok" else np.nan,
        "regional": alive.any(axis=1).mean() if status == "ok" else np.nan,
        "jumps": run.jumps,
        "scheme": run.scheme,
        "status": status,
    }
    return as_dataset(web, variables | extras, time=times)


def _check_size(params: Params, n_times: int, log_jumps: bool) -> None:
    what = f"a run of {params.n_species} species on {params.n_patches} patches at {n_times} times"
    check_fits(run_bytes(params, n_times), what, min(MOST_BYTES, allowed_memory()))
    foreseen = log_jumps and params.migration == "stochastic" and params.movement is None
    moves = params.expected_jumps if foreseen else 0
    if params.scheme == "windowed":
        routes = 2 * params.patches.n_links * params.n_species
        moves = min(moves, routes * params.duration / params.window)
    if moves > _MOST_MOVES:
        raise ValueError(
            f"log_jumps would keep about {moves:.0e} moves, over the limit of "
            f"{_MOST_MOVES:.0e}; lower migration_rate or duration"
        )
