"""A forced way of drawing jumps, their log, whole exponents, large webs, and rest."""

import numpy as np
import pytest

import metaweb_utils as mw
from metaweb_utils.model.runs import Runs

WALKERS = mw.Model(
    lambda x, p: 0 * x,
    2,
    landscape=mw.Landscape.chain(5),
    movement=lambda here, there, p: 0.2,
    migrant=1e-3,
)


@pytest.mark.parametrize("scheme", ["auto", "exact", "windowed"])
def test_the_log_accounts_for_every_move_and_changes_nothing(scheme):
    model, events = WALKERS.replace(jump_scheme=scheme), mw.events.remove(0, patch="patch 1")
    plain = model.simulate(1.0, 80, events=events, seed=2)
    run = model.simulate(1.0, 80, events=events, seed=2, log_jumps=True)
    assert run.abundance.equals(plain.abundance) and run.jump_count.sum() == run.jumps > 2**16
    end = np.tile([0.0, 1, 1, 1, 1], (2, 1))
    for patches, sign in ((run.jump_target, 1), (run.jump_source, -1)):
        np.add.at(end, (run.jump_species.values, patches.values), sign * run.jump_abundance.values)
    np.testing.assert_allclose(run.abundance[-1], end, atol=1e-9)
    assert (len(np.unique(run.jump_time)) == run.jumps) == (scheme == "exact")


def test_bad_options_are_named():
    with pytest.raises(ValueError, match="unknown jump_scheme 'exakt'; did you mean 'exact'"):
        WALKERS.replace(jump_scheme="exakt")
    with pytest.raises(ValueError, match="needs a `migrant`"):
        WALKERS.simulate(1, 1, migrant=None, log_jumps=True)


def test_an_exponent_may_be_whole_on_some_runs_patches_or_times_only():
    model = mw.Model(lambda x, p: -(x**p.q), 1, {"q": 2}, landscape=mw.Landscape.chain(3))
    by_q = {1: np.exp(-1), 1.5: 1.5**-2, 2: 0.5}
    swept = model.sweep({"q": list(by_q)}, start=1, duration=1).final
    np.testing.assert_allclose(swept.isel(patch=0).squeeze(), list(by_q.values()), 1e-5)
    mixed = model.replace(parameters={"q": mw.per_patch(list(by_q))}).simulate(1, 1)
    np.testing.assert_allclose(mixed.abundance[-1, 0], list(by_q.values()), 1e-5)
    changed = model.simulate(1, 2, events=mw.events.change(1, q=1))
    np.testing.assert_allclose(changed.abundance[-1], 0.5 / np.e, 1e-5)


def test_a_large_web_shares_the_subtotals_of_its_diets():
    rng, places = np.random.default_rng(0), np.arange(500)
    first = rng.integers(0, 250, (500, 1))
    eats = (places >= first) & (places < first + 240)  # with its transpose, 240,000 terms
    model, x = mw.Model(lambda x, p: eats @ x - (x * x) @ eats, 500), rng.random(500)
    np.testing.assert_allclose(model.rates(x)[:, 0], eats @ x - (x * x) @ eats, atol=1e-10)


def _logistic_runs(equations, may_rest, **options):
    model = mw.Model(equations, 1, landscape=mw.Landscape.chain(3), **options)
    settings = {"duration": 5000, "times": np.linspace(0, 5000, 11), "tolerance": 1e-6}
    start, rng = np.full((1, 1, 3), 0.1), np.random.default_rng(1)
    shared = model._system, [model._values], start, np.ones(3, bool)
    runs = Runs(*shared, **settings, rng=rng, may_rest=may_rest, method="explicit", log_jumps=True)
    before = runs.state.steps_left[0]
    runs.advance(5000)
    return runs, before - runs.state.steps_left[0]


def test_rest_skips_steps_but_no_jump():
    moving = {"movement": lambda here, there, p: 2e-5, "migrant": 0.1}
    (quick, few), (plain, many) = (
        _logistic_runs(lambda x, p: 5 * x * (1 - x), on, **moving) for on in (True, False)
    )
    assert few < many / 5 and quick.tally["jumps"] == plain.tally["jumps"] > 0
    np.testing.assert_allclose(quick.log.columns()["time"], plain.log.columns()["time"], 1e-5)
    np.testing.assert_allclose(quick.samples()[0][0, :, 0], plain.samples()[0][0, :, 0], 1e-4)


def test_equations_that_read_the_time_never_rest():
    runs, _ = _logistic_runs(lambda x, p: 5 * x * (1 + np.exp((p.t - 5000) / 50) - x), True)
    np.testing.assert_allclose(runs.samples()[0][0, -1, 0], 2, 1e-2)
