"""The kernel against references, a SciPy twin, closed forms and its own invariants."""

import json
from pathlib import Path

import numpy as np
import pytest
from twins import adaptive_hybrid as twin

import metaweb_utils as mw
from metaweb_utils import adaptive_hybrid as hybrid
from metaweb_utils.adaptive_hybrid import Params, simulation
from metaweb_utils.adaptive_hybrid.community import draw_community
from metaweb_utils.networks.foodweb import FoodWeb
from metaweb_utils.sweep.seeds import replicate_rng

CASES = json.loads((Path(__file__).parents[1] / "reference/adaptive_hybrid.json").read_text())


def three_plants_and_two_consumers():
    eats = np.zeros((5, 5))
    eats[0, [1, 2]] = eats[3, [1, 2, 4]] = 1
    return FoodWeb(eats)


def both_runs(params, replicate, times):
    run = hybrid.simulate(params, 1, replicate, times=times)
    return run, twin.run(draw_community(params, replicate_rng(1, replicate)), params, times)


@pytest.mark.parametrize("case", CASES, ids=lambda case: str(case["params"]))
def test_reference_ensembles(case):
    result = mw.sweep(hybrid.persistence, Params(**case["params"]), replicates=600, seed=1)
    values = result.persistence.values
    error = np.hypot(values.std(ddof=1) / 600**0.5, case["standard_error"]["persistence"])
    assert abs(values.mean() - case["mean"]["persistence"]) < 4 * error


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"adaptation_rate": 0},
        {"adaptation_rate": 10, "connectance": 0.9},
        {"extinction": "count_at_end", "mutualism": 0},
        {"threshold": 0.05, "mutualism": 1},
        {"efficiency": (0, 0.3), "handling_time": (0.1, 2), "adaptation_rate": 5},
        {"type_belongs_to": "link", "plant_gain": "own_rate", "start_efforts": "random"},
        {"connectance": 0.1, "competition": "symmetric"},
        {"web": three_plants_and_two_consumers()},
    ],
    ids=str,
)
def test_runs_agree_with_the_twin(changes):
    params = Params(end_time=250, **changes)
    run, (abundance, effort) = both_runs(params, 0, np.linspace(0, 250, 51))
    np.testing.assert_allclose(run.abundance, abundance, rtol=1e-3, atol=1e-12)
    np.testing.assert_allclose(run.abundance, abundance, atol=2e-5)
    np.testing.assert_allclose(run.effort, effort, atol=1e-4)


def deepest_return(values):
    """The lowest value of any variable that later rose above 0.01."""
    highest_later = np.maximum.accumulate(values[::-1])[::-1]
    return values[highest_later > 0.01].min()


def wakes_from_rest(abundance, _):
    change = np.abs(np.diff(abundance, axis=0)).max(axis=1)
    return (change > 1e4 * np.minimum.accumulate(change)).any()


LATE_COUNT = {"n_species": 8, "extinction": "count_at_end"}
HARD_CASES = {
    "an effort returns from 1e-50": (
        LATE_COUNT | {"n_species": 12, "adaptation_rate": 10},
        113,
        lambda _, effort: deepest_return(effort) < 1e-50,
    ),
    "a plant returns from 1e-50": (
        LATE_COUNT | {"mutualism": 0, "adaptation_rate": 10},
        6,
        lambda abundance, _: deepest_return(abundance) < 1e-50,
    ),
    "it rests and wakes": (LATE_COUNT, 4, wakes_from_rest),
    "it never settles": (
        {"n_species": 8},
        97,
        lambda abundance, _: np.ptp(abundance[400:], axis=0).max() > 0.01,
    ),
}


@pytest.mark.parametrize(("changes", "replicate", "is_hard"), HARD_CASES.values(), ids=HARD_CASES)
def test_long_steps_miss_nothing(changes, replicate, is_hard):
    params, times = Params(connectance=0.9, **changes), np.linspace(0, 5000, 501)
    run, (abundance, effort) = both_runs(params, replicate, times)
    assert is_hard(abundance, effort)
    np.testing.assert_allclose(run.abundance, abundance, atol=2e-3)
    measured = hybrid.persistence(params, replicate_rng(1, replicate))
    alive = abundance[-1] >= params.threshold
    late = abundance[400:, alive]
    assert measured["persistence"] == alive.mean()
    assert measured["cv"] == pytest.approx((late.std(0) / late.mean(0)).mean(), rel=1e-2, abs=1e-5)


def test_a_brief_dip_under_the_threshold_is_fatal():
    params = Params(end_time=400, connectance=0.9, **LATE_COUNT)
    dips = 0
    for replicate in range(60):
        run = hybrid.simulate(params, 1, replicate, times=np.linspace(0, 400, 8001))
        rarest = run.abundance.min("time").idxmin()
        series = run.abundance.sel(species=rarest)
        if series[-1] > 10 * series.min() and series[0] > 10 * series.min():
            dips += 1
            for factor, survives in ((1.002, False), (0.998, True)):
                strict = params.replace(extinction="remove", threshold=factor * series.min().item())
                assert hybrid.simulate(strict, 1, replicate).alive.sel(species=rarest) == survives
    assert dips


def test_an_unlinked_consumer_grows_logistically():
    times = np.linspace(0, 30, 31)
    run = hybrid.simulate(Params(connectance=0, end_time=30), 3, times=times)
    x, r = run.abundance.values[:, 10:], run.growth_rate.values[10:]
    np.testing.assert_allclose(x, r / (1 + (r / x[0] - 1) * np.exp(-r * times[:, None])), rtol=2e-5)
    assert not run.effort.any()


@pytest.mark.parametrize("replicate", range(12))
def test_what_must_always_hold(replicate):
    rng = np.random.default_rng(replicate)
    params = Params(
        n_species=2 * rng.integers(1, 13),
        connectance=rng.random(),
        mutualism=rng.random(),
        adaptation_rate=rng.choice([0, 0.1, 1, 100]),
        threshold=10 ** rng.uniform(-9, -1),
        efficiency=(0, 0.3),
    )
    run = hybrid.simulate(params, 2, replicate)
    abundance, effort, linked = run.abundance.values, run.effort.values, run.linked.values
    assert run.status == "ok"
    assert ((abundance == 0) | (abundance > 0.99 * params.threshold)).all()
    assert not ((abundance[:-1] == 0) & (abundance[1:] > 0)).any()
    assert (effort >= 0).all() and not effort[:, ~linked].any()
    np.testing.assert_allclose(effort.sum(axis=2) - linked.any(axis=1), 0, atol=1e-12)
    assert run.persistence == hybrid.persistence(params, replicate_rng(2, replicate))["persistence"]


def test_a_replicate_is_the_same_to_the_bit_in_any_company(monkeypatch):
    settings = [
        Params(n_species=n, adaptation_rate=rate, **changes)
        for n in (8, 20)
        for rate in (0, 1, 10)
        for changes in ({}, {"extinction": "count_at_end"}, {"mutualism": 1, "end_time": 70})
    ]
    rngs = [replicate_rng(4, replicate) for replicate in range(len(settings))]
    alone = list(map(hybrid.persistence, settings, rngs))
    assert hybrid.persistence.batch(settings, rngs) == alone
    monkeypatch.setattr(simulation, "_WORK_PER_CALL", 10**5)
    assert hybrid.persistence.batch(settings[::-1], rngs[::-1]) == alone[::-1]


def test_a_community_that_dies_out():
    result = hybrid.persistence(Params(threshold=2), 1)
    assert (result["persistence"], result["status"]) == (0, "ok") and np.isnan(result["cv"])


def test_runaway_mutualism_fails_by_name_and_harms_no_neighbour():
    runaway = Params(mutualism=1, efficiency=1, handling_time=0)
    rngs = [replicate_rng(1)] * 8
    failed, *rest = hybrid.persistence.batch([runaway] + [Params()] * 7, rngs)
    assert failed["status"] != "ok" and np.isnan([failed["persistence"], failed["cv"]]).all()
    assert rest == [hybrid.persistence(Params(), rngs[0])] * 7
    run = hybrid.simulate(runaway, 1)
    assert run.status == failed["status"] and run.abundance.isnull().all()


def test_grid_points_share_draws_only_where_they_would_be_equal():
    variants = [
        {},
        {"connectance": 0.9},
        {"mutualism": 1},
        {"competition": "symmetric"},
        {"plant_gain": "own_rate"},
        {"start_efforts": "random"},
        {"efficiency": (0, 0.3)},
        {"handling_time": 0.5},
        {"type_belongs_to": "link"},
        {"type_belongs_to": "link", "connectance": 0.7},
        {"growth_rate": (0.5, 1)},
        {"interaction_rate": 1},
        {"competition_strength": (0, 0.2)},
        {"mutualist_adaptation_rate": 3},
        {"plant_gain": "own_efforts"},
    ]
    jobs = [(Params(**changes), replicate_rng(1, k)) for k in (0, 1) for changes in variants]
    together = hybrid.persistence.batch(*map(list, zip(*jobs, strict=True)))
    assert together == [hybrid.persistence(*job) for job in jobs]
    assert len({result["cv"] for result in together}) == len(jobs)
