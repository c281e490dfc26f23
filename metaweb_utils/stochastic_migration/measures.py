"""What a run leaves alive, what migration had to do with it, and where single migrants lead."""

from typing import Any

import numpy as np

from metaweb_utils.stochastic_migration.community import MetaFoodWeb, Run, run_bytes
from metaweb_utils.stochastic_migration.params import Params
from metaweb_utils.sweep.measures import sized
from metaweb_utils.sweep.seeds import Seed

LEVELS = [1, 2, 3, 4]  # the last stands for all from there up
_LAST_WINDOW = 200.0  # time over which biomass is averaged
_SAMPLES = 400
_OSCILLATING = 0.05  # variability under which patches have no rhythm to share
# In the adiabatic limit:
_FIRST_LOOK = 50.0  # time after which most migrants that fail have gone
_LOOKS = 64  # samples between one look and the next
_HARMLESS = 0.01  # share of its patch's biomass under which a failed migrant leaves no mark


@sized(lambda params: run_bytes(params, _SAMPLES))
def robustness(params: Params, rng: Seed) -> dict[str, Any]:
    """The share of species alive at the end: `local` (mean over patches) and `regional`.

    Over the last 200 time units: `biomass` is the total per patch, `variability` the summed
    standard deviations of the populations over their summed means, and `synchrony` the correlation
    of a species between two patches, weighted by amplitude (NaN if variability is under 0.05).
    `local_by_level`, `regional_by_level` and `biomass_by_level` are for trophic levels 1, 2, 3 and
    4 or more. `jumps` counts the jumps, and `scheme` says how they were drawn.
    """
    return _follow(MetaFoodWeb(params, rng))[1]


@sized(lambda params: run_bytes(params, _SAMPLES))
def effects(params: Params, rng: Seed) -> dict[str, Any]:
    """All of `robustness`, and some parts of `local`, found by then switching migration off.

    `coexisting` populations die within the settling time: dynamical coexistence held them.
    `sustained` are those of them that were present for most of the last 200 time units, which
    leaves out a failed migrant that is still decaying. `rescued` ones last, but had once died out
    on their patch, or were absent from it at the start. All three also come `_by_level`.
    Some populations are still dying slowly without any migration, so compare with isolation.
    """
    system = MetaFoodWeb(params, rng)
    run, result = _follow(system)
    if system.status != "ok":
        return result
    marks = two_effects(run, system.run(params.settling_time, migrating=False))
    mostly_present = (run.samples >= params.extinction_threshold).mean(axis=0) > 0.5
    for name, populations in (marks | {"sustained": marks["coexisting"] & mostly_present}).items():
        result |= _shares(name, populations.mean(axis=1), system)
    return result | {"status": system.status}


def two_effects(run: Run, alone: Run) -> dict[str, np.ndarray]:
    """Which populations were rescued, and which coexisted, given how they went on alone."""
    return {"rescued": alone.alive & run.emptied, "coexisting": run.alive & ~alone.alive}


def _follow(system: MetaFoodWeb) -> tuple[Run, dict[str, Any]]:
    """The run with migrants, and its robustness."""
    duration = system.params.duration
    before_end = min(_LAST_WINDOW, duration) * (1 - (np.arange(_SAMPLES) + 0.5) / _SAMPLES)
    run = system.run(duration, duration - before_end, migrating=True)
    if system.status != "ok":
        return run, {"status": system.status}
    biomass = run.samples.mean(axis=0).mean(axis=1)
    return run, {
        **_shares("local", run.alive.mean(axis=1), system),
        **_shares("regional", run.alive.max(axis=1), system),
        "biomass": biomass.sum(),
        "biomass_by_level": ("level", _sum_by_level(biomass, system), {"level": LEVELS}),
        **_fluctuation(run.samples),
        "jumps": run.jumps,
        "scheme": run.scheme,
    }


def _sum_by_level(values: np.ndarray, system: MetaFoodWeb) -> np.ndarray:
    levels = np.minimum(system.web.trophic_levels, LEVELS[-1])
    return np.bincount(levels - 1, values, len(LEVELS))


def _shares(name: str, values: np.ndarray, system: MetaFoodWeb) -> dict[str, Any]:
    """The mean over all species, and over those of each level: NaN where a level has none."""
    counts = _sum_by_level(np.ones(len(values)), system)
    by_level = _sum_by_level(values, system) / np.where(counts > 0, counts, np.nan)
    return {name: values.mean(), f"{name}_by_level": ("level", by_level, {"level": LEVELS})}


def _fluctuation(samples: np.ndarray) -> dict[str, float]:
    spread, total = samples.std(axis=0), samples.mean(axis=0).sum()
    variability = spread.sum() / total if total > 0 else np.nan
    # Sums over pairs of different patches: the square of a sum, less the sum of squares.
    own = (spread**2).sum()
    covariance = samples.sum(axis=2).var(axis=0).sum() - own
    ceiling = (spread.sum(axis=1) ** 2).sum() - own
    defined = variability >= _OSCILLATING and ceiling > 1e-9 * own
    return {"variability": variability, "synchrony": covariance / ceiling if defined else np.nan}


@sized(lambda params: run_bytes(params, _LOOKS))
def adiabatic_limit(params: Params, rng: Seed) -> dict[str, Any]:
    """Where single migrants lead, if every web settles before the next one arrives.

    `end_state` is "one web" (the same species on all patches), "different webs" (every possible
    migrant has failed `attempts` times since the last change) or "unsettled" (`max_migrants` were
    tried). `local` and `regional` are the robustness then, and `isolated_local` and
    `isolated_regional` before the first migrant. `differing_species` live on some patches but not
    all. Of the `migrants` tried, `changes` altered who lives where. The migration rate is unused,
    unless a movement rule of your own reads it.
    """
    return add_migrants(MetaFoodWeb(params, rng))


def add_migrants(system: MetaFoodWeb) -> dict[str, Any]:
    """Settle, move one migrant to a patch that lacks its species, settle again, and so on."""
    params = system.params
    params.refuse("the adiabatic limit, in which a web settles after every migrant,")
    source, target, weight = params.patches.routes
    weight = weight * (params.migration != "none")
    alive = isolated = system.run(params.duration, migrating=False).alive
    failures, migrants, changes = np.zeros(alive.shape, int), 0, 0
    while system.status == "ok":
        rates = np.where(alive[:, source], system.rates_per_head(), 0)
        if not (np.isfinite(rates) & (rates >= 0)).all():
            system.status = "negative movement rate" if (rates < 0).any() else "not finite"
            break
        flows, arrivals = rates * system.biomass[:, source] * weight, np.zeros(alive.shape)
        np.add.at(arrivals.T, target, flows.T)
        arrivals *= ~alive & (failures < params.attempts)
        if not arrivals.any() or migrants == params.max_migrants:
            break
        arrival = system.events.choice(arrivals.size, p=arrivals.ravel() / arrivals.sum())
        species, patch = divmod(arrival, params.n_patches)
        inflow = flows[species] * (target == patch)
        _try_migrant(system, species, system.events.choice(source, p=inflow / inflow.sum()), patch)
        before, alive, migrants = alive, system.biomass > 0, migrants + 1
        if (alive == before).all():
            failures[species, patch] += 1
        else:
            failures[:], changes = 0, changes + 1
    if system.status != "ok":
        return {"status": system.status}
    differing = int((alive.any(axis=1) & ~alive.all(axis=1)).sum())
    settled_state = "different webs" if differing else "one web"
    return {
        "end_state": "unsettled" if arrivals.any() else settled_state,
        "local": alive.mean(),
        "regional": alive.any(axis=1).mean(),
        "isolated_local": isolated.mean(),
        "isolated_regional": isolated.any(axis=1).mean(),
        "differing_species": differing,
        "migrants": migrants,
        "changes": changes,
        "status": "ok",
    }


def _try_migrant(system: MetaFoodWeb, species: int, source: int, target: int) -> None:
    params, biomass = system.params, system.biomass
    alive, resident = biomass > 0, biomass[:, target].sum()
    moved = min(params.migrant_biomass, biomass[species, source])
    biomass[species, [source, target]] += -moved, moved
    # A random wait, so that the next migrant meets a cycle at another phase.
    look, left, peak = _FIRST_LOOK * (1 + system.events.random()), params.settling_time, 0.0
    while left > 0:
        run = system.run(look, np.linspace(0, look, _LOOKS), migrating=False)
        peak = max(peak, run.samples[:, species, target].max())
        if params.shortcuts and peak < _HARMLESS * resident and (run.alive == alive).all():
            break
        look, left = min(2 * look, left - look), left - look
