"""Who is left in the long run, and how fast the invader grows while it is still rare."""

from typing import Any

import numpy as np

from metaweb_utils.directed_dispersal.batches import Batch, in_batches
from metaweb_utils.directed_dispersal.fates import judge, judge_the_end
from metaweb_utils.directed_dispersal.kernel import LEVEL, PEAK, PROBED, RISE, TROUGH, VARIABLES
from metaweb_utils.directed_dispersal.logarithms import PROBES, mobile
from metaweb_utils.directed_dispersal.params import Params, is_changing
from metaweb_utils.directed_dispersal.simulation import simulate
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
    interval = min(params.sampling_interval, params.duration / 100)
    run = simulate(params.replace(sampling_interval=interval), seed)
    late = run.abundance.sel(time=slice(params.duration / 2, None)).values
    return _outcome(run.status.item(), params.duration, *judge_the_end(late))


def _competitions_together(batch: Batch) -> list[Result]:
    """Follow each invasion until every population has a clear fate."""
    window, rows = batch.params.window, np.arange(len(batch.states))
    batch.settle()
    batch.introduce()
    batch.begin(_CHECKS[-1] * window)
    # Movement makes one population of a species' two, so there its total stands for both.
    populations = np.arange(VARIABLES)
    populations[1::2] -= mobile(batch.structure)
    columns = np.add.outer([LEVEL, PEAK, TROUGH], populations)
    results: list[Result] = [{} for _ in rows]
    history, nudged = np.empty((0, len(rows), *columns.shape)), np.zeros(len(rows), bool)
    for check in _CHECKS:
        latest = [batch.run(window, rows)[:, columns] for _ in range(check - len(history))]
        history = np.concatenate([history, latest])
        settled, lasting, fluctuating = judge(*np.moveaxis(history, 2, 0))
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
    columns = [RISE + 2 * batch.invader, *range(PROBED, PROBED + len(PROBES))]
    means = np.zeros((len(rows), len(columns)))
    for number, length in enumerate(_LENGTHS):
        latest = batch.run(length * window, rows)[:, columns]
        ok = batch.status[rows] == "ok"
        rows, latest = rows[ok], latest[ok]
        change = abs(latest - means[rows])[:, :-2]  # the last two, on moves, need not agree
        means[rows] = latest
        rows = rows[(change.max(axis=1) > _AGREEMENT) | (number < 2)]
    means[batch.status != "ok"] = np.nan
    moves = mobile(batch.structure)[batch.invader]
    return [
        _prospects(growth, dict(zip(PROBES, probed, strict=True)), moves) | {"status": status}
        for (growth, *probed), status in zip(means.tolist(), batch.status.tolist(), strict=True)
    ]


def _prospects(growth: float, mean: dict[str, float], moves: bool) -> Result:
    sedentary = max(mean["growth_1"], mean["growth_2"])
    fitness = growth if moves else sedentary
    return {
        "invader_fitness": fitness,
        "adaptiveness": fitness - sedentary,
        "potential_advantage": min(mean["lead_1"], mean["lead_2"]),
        "mean_resource_1": mean["R_1"],
        "mean_resource_2": mean["R_2"],
        "ideal_resource": mean["R_1"] + mean["lead_2"],
        "fitness_differential": mean["gain"] / mean["moves"] if mean["moves"] > 1e-12 else np.nan,
    }
