"""Who is left in the long run, and how fast an invader or a mutant grows while it is still rare."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from metaweb_utils.directed_dispersal import kernel
from metaweb_utils.directed_dispersal.logarithms import PROBES, evaluate, mobile, rates
from metaweb_utils.directed_dispersal.params import CONSUMERS, SPECIES, Consumer, Params
from metaweb_utils.directed_dispersal.simulation import (
    FOLLOWED,
    Batch,
    in_batches,
    is_changing,
    simulate,
)
from metaweb_utils.kernels.tracing.graph import Input
from metaweb_utils.sweep.measures import batched
from metaweb_utils.sweep.seeds import Seed

Result = dict[str, Any]

_CHECKS = (5, 7, 9, 12, 15, 19, 24, 30, 38, 48, 60, 76, 96, 120, 150, 190, 248, 250)  # in windows
_NUDGE = 3e-4  # to ln R_1: too small to count as a fluctuation
_OUTCOMES = {
    (True, False): "superior",
    (True, True): "coexistence",
    (False, True): "inferior",
    (False, False): "neither",
}
_LENGTHS = (1, 1, 2, 4, 16)  # of successive means, in windows; the first is thrown away
_AGREEMENT = 1e-5  # two successive means this close end the run
# In judging a population's fate:
_FLUCTUATION = 1e-3  # the least range of a resource that counts
_STILL = 4e-3  # a change in the mean logarithm, from one window to the next, that counts as none
_ROUNDING = 1e-10  # a rare population that falls by less than this in a window is not falling
_RARE = math.log(1e-3)
_VERY_RARE = math.log(1e-6)
_ENOUGH = 8  # windows from which to tell a trend from noise


def _competitions(batch: list[Params], rngs: Any = None) -> list[Result]:
    steady = iter(in_batches(_competitions_together, [x for x in batch if not is_changing(x)]))
    cells = zip(batch, rngs or [None] * len(batch), strict=True)
    return [_at_the_end(x, rng or 0) if is_changing(x) else next(steady) for x, rng in cells]


@batched(_competitions, least=128)
def competition(params: Params, rng: np.random.Generator | None = None) -> Result:
    """The long-run result of adding the invader to the settled resident.

    - `outcome`: "superior", "coexistence", "inferior" or "neither"; or "undecided" if a population
      is still on its way after 250 windows.
    - `fluctuating`: 1 if a resource ranges over more than 1e-3 in the end, else 0.
    - `decision_time`: how long after the invasion the verdict came.

    With a `variance` or a varying parameter no fate is certain, so the verdict is at `duration`.
    """
    return _competitions([params], [rng])[0]


def _at_the_end(params: Params, seed: Seed) -> Result:
    """Judge one run by its last two quarters.

    A population lasts if it is there at the end, and was common in the last quarter. The run is
    unsettled if a rare consumer has grown since the quarter before.
    """
    interval = min(params.sampling_interval, params.duration / 100)
    run = simulate(params.replace(sampling_interval=interval), seed)
    late = run.abundance.sel(time=slice(params.duration / 2, None)).values
    before, last = np.array_split(late, 2)
    present, totals = last[-1].any(axis=1), last.sum(axis=2)
    lasting = present & (totals.max(axis=0) > math.exp(_RARE))
    rising = present & ~lasting & (totals.mean(axis=0) > before.sum(axis=2).mean(axis=0))
    fluctuating = np.ptp(last[:, 0], axis=0).max() > _FLUCTUATION
    return _outcome(run.status.item(), params.duration, ~rising[1:].any(), lasting, fluctuating)


def _competitions_together(batch: Batch) -> list[Result]:
    """Follow each invasion until every population has a clear fate."""
    window, rows = batch.params.window, np.arange(len(batch.states))
    batch.settle()
    batch.introduce()
    batch.begin(_CHECKS[-1] * window)
    # Movement makes one population of a species' two, so there its total stands for both.
    populations = np.arange(kernel.VARIABLES)
    populations[1::2] -= mobile(batch.structure)
    columns = np.add.outer([kernel.LEVEL, kernel.PEAK, kernel.TROUGH], populations)
    results: list[Result] = [{} for _ in rows]
    history, nudged = np.empty((0, len(rows), *columns.shape)), np.zeros(len(rows), bool)
    for check in _CHECKS:
        latest = [batch.run(window, rows)[:, columns] for _ in range(check - len(history))]
        history = np.concatenate([history, latest])
        settled, lasting, fluctuating = _judge(*np.moveaxis(history, 2, 0))
        # A run can rest on an unstable equilibrium, so a steady state must outlast a nudge.
        untested = settled & ~fluctuating & ~nudged
        batch.states[rows[untested], 0] += _NUDGE
        nudged, settled = untested | (nudged & ~fluctuating), settled & ~untested
        ended = settled | (batch.status[rows] != "ok") | (check == _CHECKS[-1])
        for i in np.flatnonzero(ended):
            verdict = settled[i], lasting[i], fluctuating[i]
            results[rows[i]] = _outcome(str(batch.status[rows[i]]), check * window, *verdict)
        if ended.all():
            break
        history, rows, nudged = history[:, ~ended], rows[~ended], nudged[~ended]
    return results


def _outcome(status: str, time: float, settled: Any, lasting: Any, fluctuating: Any) -> Result:
    if status != "ok":
        return {"outcome": "", "fluctuating": np.nan, "decision_time": np.nan, "status": status}
    return {
        "outcome": _OUTCOMES[lasting[1], lasting[2]] if settled else "undecided",
        "fluctuating": float(fluctuating) if settled else np.nan,
        "decision_time": time,
        "status": status,
    }


def _invasions(batch: list[Params], rngs: object = None) -> list[Result]:
    for params in filter(is_changing, batch):
        mend = "Use competition, or for varying parameters model(params).invasion_rate"
        params.refuse("invasion", but=["survival"], mend=mend)
    return in_batches(_invasions_together, batch)


@batched(_invasions, least=64)
def invasion(params: Params, rng: np.random.Generator | None = None) -> Result:
    """What a vanishingly rare invader meets on the resident's attractor.

    - `invader_fitness`: its long-run growth rate.
    - `adaptiveness`: that, less the growth rate of a sedentary invader in the better patch.
    - `mean_resource_1`, `mean_resource_2`, and `ideal_resource`, the mean of max(R_1, R_2).
    - `potential_advantage`: the ideal resource less the larger of the two means.
    - `fitness_differential`: the mean change in growth rate over all moves; NaN if nobody moves.
    """
    return _invasions([params])[0]


def _invasions_together(batch: Batch) -> list[Result]:
    if batch.invader is None:
        raise ValueError("invasion needs an invader, so resident cannot be 'both'")
    window, rows = batch.params.window, np.arange(len(batch.states))
    batch.settle()  # the invader stays where this leaves it, which is too rare ever to matter
    batch.begin(sum(_LENGTHS) * window, probing=True)
    columns = [kernel.RISE + 2 * batch.invader, *range(kernel.PROBED, kernel.PROBED + len(PROBES))]
    means = np.zeros((len(rows), len(columns)))
    for number, length in enumerate(_LENGTHS):
        latest = batch.run(length * window, rows)[:, columns]
        ok = batch.status[rows] == "ok"
        rows, latest = rows[ok], latest[ok]
        change = abs(latest - means[rows])[:, :-2]  # the last two, on moves, need not agree
        means[rows] = latest
        rows = rows[(change.max(axis=1) > _AGREEMENT) | (number < 2)]
    means[batch.status != "ok"] = np.nan
    mean = dict(zip(("growth", *PROBES), means.T, strict=True))
    sedentary = np.maximum(mean["growth_1"], mean["growth_2"])
    fitness = mean["growth"] if mobile(batch.structure)[batch.invader] else sedentary
    moves = np.where(mean["moves"] > 1e-12, mean["moves"], np.nan)
    results = {
        "invader_fitness": fitness,
        "adaptiveness": fitness - sedentary,
        "potential_advantage": np.minimum(mean["lead_1"], mean["lead_2"]),
        "mean_resource_1": mean["R_1"],
        "mean_resource_2": mean["R_2"],
        "ideal_resource": mean["R_1"] + mean["lead_2"],
        "fitness_differential": mean["gain"] / moves,
        "status": batch.status,
    }
    return pd.DataFrame(results).to_dict("records")


def _judge(level: np.ndarray, peak: np.ndarray, trough: np.ndarray) -> tuple[np.ndarray, ...]:
    """Whether each run has settled, which species last, and whether a resource fluctuates.

    It is given each logarithm's mean, peak and trough, by window, run and population.
    A run has settled when each population either holds its level, or is rare and falling at a
    steady rate. One that is rare but rising keeps the run going, however far down it is.
    """
    recent = max(4, len(level) // 2)
    level, peak, trough = level[-recent:], peak[-recent:], trough[-recent:]
    change = np.diff(level, axis=0)
    still = (abs(change[-2:]) < _STILL).all(axis=0) & (
        (peak[-1] > _RARE) | (change[-1] > -_ROUNDING)
    )
    wandering = _trendless(level) & (peak[recent // 2 :].max(axis=0) > _RARE)
    fading = _fading(change, peak)
    lasting = (still | wandering) & ~fading

    ranges = np.where(lasting, np.exp(peak) - np.exp(trough), 0)[..., :2].max(axis=-1)
    fluctuating = ranges[-1] > _FLUCTUATION
    sustained = (ranges[-1] > 0.995 * ranges[-2]) | _trendless(ranges)
    dying_down = (ranges[-1] <= ranges[-2]) | (ranges[-1] < 1e-3 * _FLUCTUATION)
    settled = (lasting | fading).all(axis=-1) & np.where(fluctuating, sustained, dying_down)
    return settled, lasting[:, ::2] | lasting[:, 1::2], fluctuating


def _fading(change: np.ndarray, peak: np.ndarray) -> np.ndarray:
    """Whether each population is gone, or is rare and falling."""
    gone = peak[-1] < kernel.ABSENT / 2
    # On a point or a cycle, a rare population has one growth rate in every window.
    evenly = (peak[-1] < _RARE) & (change[-3:].max(axis=0) < 0.95 * change[-3:].min(axis=0))
    # On an irregular attractor that rate is noisy, and its mean must be clearly negative.
    mean, error = _mean(change), _spread(change) / math.sqrt(len(change) - 1)
    on_average = (len(peak) >= _ENOUGH) & (mean + 4 * error < 0) & (change[-1] < 0)
    return gone | evenly | (on_average & (peak[-2:].max(axis=0) < _VERY_RARE))


def _trendless(series: np.ndarray) -> np.ndarray:
    """Whether a series goes up and down, and its two halves differ by less than it varies."""
    half, rising = len(series) // 2, np.diff(series, axis=0) > 0
    turns = (rising[1:] != rising[:-1]).sum(axis=0)
    drift = abs(_mean(series[-half:]) - _mean(series[:half]))
    return (len(series) >= _ENOUGH) & (turns >= 3) & (drift < 0.7 * _spread(series))


def _mean(series: np.ndarray) -> np.ndarray:
    """Summed in order: NumPy's own order depends on the shape, and so on the rest of the batch."""
    return np.cumsum(series, axis=0)[-1] / len(series)


def _spread(series: np.ndarray) -> np.ndarray:
    return np.sqrt(_mean((series - _mean(series)) ** 2))


def mutant_fitness(
    params: Params, resource: xr.DataArray, consumer: Consumer, mobilities: Sequence[float]
) -> xr.DataArray:
    """The growth rates of rare mutants of `consumer`, one for each of `mobilities`.

    They have its encounter rate and handling time, unless `params` sets `mutant_encounter_rate` or
    `mutant_handling_time`.

    `resource` is a part of a run's `resource`. It should span tens of cycles, at a sampling
    interval of 0.5 or less. Any community can be the resident, both consumers together included.
    If your own equations make a consumer's rates depend on the consumers' densities, give that
    part of the run's whole `abundance`.
    """
    if consumer not in CONSUMERS:
        raise ValueError(f"consumer must be 'superior' or 'inferior', not {consumer!r}")
    dims = set(getattr(resource, "dims", ()))
    whole = dims == {"time", "species", "patch"} and set(resource["species"].values) == {*SPECIES}
    if not (whole or dims == {"time", "patch"}) or resource.sizes["patch"] != 2:
        raise ValueError("resource must be a run's resource, over time and both patches")
    time = resource["time"].values.astype(float)
    field, intervals = f"{consumer}_mobility", np.diff(time)
    if not len(intervals) or not np.allclose(intervals, intervals[0]) or intervals[0] <= 0:
        raise ValueError("resource must be sampled at even, increasing times")
    params.refuse("mutant_fitness", but=FOLLOWED)
    mobilities = params.axis(field, mobilities)
    for trait in ("encounter_rate", "handling_time"):
        if own := getattr(params, f"mutant_{trait}"):
            params = params.replace(**{f"{consumer}_{trait}": own})
    ordered = resource.sel(species=list(SPECIES)) if whole else resource
    x = ordered.transpose(..., "patch", "time").values.reshape(-1, len(time)).astype(float)
    species = SPECIES.index(consumer)

    def growth_rates(batch: Batch) -> list[float]:
        batch.check_rates_per_head()
        records = [rates(batch.structure, species, of) for of in ("growth", "leaving", "costs")]
        if any(i >= len(x) for record in records for i in record.inputs(Input.STATE)):
            raise ValueError(
                f"in these equations the {consumer}'s rates depend on the consumers' densities, so "
                "give mutant_fitness the run's whole abundance, and not only its resource"
            )
        found = ([evaluate(record, x, row, time) for record in records] for row in batch.parameters)
        return [kernel.rare_growth(np.vstack(each).T, intervals[0]) for each in found]

    growth = in_batches(growth_rates, [params.replace(**{field: d}) for d in mobilities])
    return xr.DataArray(growth, {"mutant_mobility": mobilities})
