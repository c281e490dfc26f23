"""Observed series and random environments, against closed forms and SciPy."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.integrate import cumulative_trapezoid, solve_ivp
from twins import model as twin

import metaweb_utils as mw

LAYOUTS = pytest.mark.parametrize("patches", [1, 2, 5])


def gaining(value, patches=1, species=1, **more):
    """Each trait is the integral of the parameter `e`."""
    traits, space = [f"sum{i}" for i in range(species)], mw.Landscape.chain(patches)
    return mw.Model(
        lambda x, p: p.e + 0 * x, [], {"e": value, **more}, traits=traits, landscape=space
    )


@LAYOUTS
@pytest.mark.parametrize("between", ["linear", "steps"])
def test_no_feature_of_a_series_is_stepped_over(patches, between):
    rng = np.random.default_rng(patches)
    times = np.cumsum(10 ** rng.uniform(-6, 2, 300))
    values = rng.normal(size=(patches, 300)) * (rng.random(300) < 0.2) / np.gradient(times)
    model = gaining(mw.forcing(times, mw.per_patch(values), between=between), patches)
    run = model.simulate(0, np.ptp(times), start_time=times[0], times=times)
    sums = np.cumsum(values[:, :-1] * np.diff(times), 1)
    sums = cumulative_trapezoid(values, times) if between == "linear" else sums
    np.testing.assert_allclose(run.sum0[1:], sums.T, atol=1e-6)
    np.testing.assert_allclose(run.e, values.T, atol=1e-5 * abs(values).max())


@pytest.mark.parametrize(("times", "values"), [([1, 2], [0, 4]), ([1, 2, 4], [0, 4, 0])])
def test_a_series_repeats_with_its_period(times, values):
    run = gaining(mw.forcing(pd.Series(values, times), period=3)).simulate(0, 300)
    np.testing.assert_allclose(
        run.e[:, 0], np.interp(run.time, [1, 2], [0, 4], period=3), atol=1e-9
    )
    assert run.sum0[-1].item() == pytest.approx(600)


@pytest.mark.parametrize("patches", [2, 5])
@pytest.mark.parametrize("d", [0.3, 1e7])
def test_a_series_in_the_equations_and_in_movement(patches, d):
    days, rng = np.arange(11.0), np.random.default_rng(1)
    warmth = rng.uniform(0.5, 2, (patches, 11))
    model = mw.Model(
        lambda x, p: x * (np.maximum(p.e, 1) - x),
        1,
        {"e": mw.forcing(days, mw.per_patch(warmth)), "d": d},
        landscape=mw.Landscape.chain(patches),
        movement=lambda here, there, p: p.d * p.there.e,
    )

    def slopes(t, y):
        now = mw.per_patch([np.interp(t, days, each) for each in warmth])
        return twin.rates(model, y[None], t, {"e": now, "d": d}).ravel()

    expected = solve_ivp(slopes, (0, 10), np.ones(patches), "LSODA", rtol=1e-8, atol=1e-10).y[:, -1]
    np.testing.assert_allclose(model.simulate(1, 10).abundance[-1, 0], expected, rtol=1e-4)
    np.testing.assert_allclose(model.rates(1, 3.4)[0], slopes(3.4, np.ones(patches)), 1e-9, 1e-7)


def test_events_and_sweeps_may_start_and_end_a_series():
    rising = mw.forcing([0, 10], [0, 10])
    events = [mw.events.change(2, e=rising), mw.events.change(4, e=-1)]
    run = gaining(1).simulate(0, 20, times=[1, 2, 3, 4, 20], events=events)
    np.testing.assert_allclose(
        [run.e[:, 0], run.sum0[:, 0]], [[1, 2, 3, -1, -1], [1, 2, 4.5, 8, -8]]
    )
    over = {
        "e": {"flat": 1.0, "rising": rising, "steps": mw.forcing([0, 10], [3, 0], between="steps")}
    }
    np.testing.assert_allclose(
        gaining(1).sweep(over, start=0, duration=10).sum0.squeeze(), [10, 50, 30]
    )


@pytest.mark.parametrize("log", [False, True])
def test_a_noise_has_its_mean_spread_memory_and_correlation(log):
    """With 100,000 correlation times, a variance has a standard error under 1%."""
    correlation = np.array([[1, 0.6, -0.3], [0.6, 1, 0], [-0.3, 0, 1]])
    means, sds = np.array([2, 3, 4]), np.array([0.5, 1, 2])
    value = mw.noise(
        mw.per_patch(means), mw.per_patch(sds), tau=0.5, correlation=correlation, log=log
    )
    path = gaining(value, 3).simulate(0, 5e4, times=np.arange(0, 5e4, 0.5)).e.values
    np.testing.assert_allclose(path.mean(0), means, rtol=0.01)
    np.testing.assert_allclose(path.var(0), sds**2, rtol=0.03)
    normal = np.log(path) if log else path
    np.testing.assert_allclose(np.corrcoef(normal.T), correlation, atol=0.015)
    assert np.corrcoef(normal[1:, 0], normal[:-1, 0])[0, 1] == pytest.approx(np.exp(-1), abs=0.015)


def test_a_noise_starts_stationary_with_a_path_for_each_patch_and_entry():
    model = gaining(mw.noise([0, 0], [1, 3], tau=1e3, correlation=-0.4), 2, species=2)
    first = model.sweep(start=0, duration=1, replicates=4000)[["sum0", "sum1"]].to_dataarray()
    flat = first.transpose("variable", "patch", "replicate").values.reshape(4, -1)
    np.testing.assert_allclose(flat.var(1), [1, 1, 9, 9], rtol=0.07)
    expected = np.kron(np.eye(2), 1.4 * np.eye(2) - 0.4)
    np.testing.assert_allclose(np.corrcoef(flat), expected, atol=0.05)


def test_synchrony_follows_the_linear_theory():
    """The values are those of Wang, Haegeman and Loreau (2015)."""

    def measure(run):
        n = run.abundance.values[:, 0]
        return {"local": n.var(0).mean(), "synchrony": n.sum(1).var() / n.std(0).sum() ** 2}

    values = {"e": mw.noise(0, 0.05, tau=2, correlation=0.3), "d": 0}
    space = {"landscape": mw.Landscape.chain(2), "movement": twin.wander}
    model = mw.Model(lambda x, p: x * (1 - x + p.e), 1, values, **space)
    options = {"start": 1, "duration": 2e4, "burn_in": 20, "measure": measure, "replicates": 16}
    found = model.sweep({"d": [0, 0.1, 1]}, **options).mean("replicate")
    np.testing.assert_allclose(found.local, [0.001667, 0.001512, 0.001167], rtol=0.025)
    np.testing.assert_allclose(found.synchrony, [0.650, 0.716, 0.929], rtol=0.015)


@LAYOUTS
def test_a_path_depends_on_the_seed_the_replicate_and_the_name_alone(patches):
    model = gaining(
        mw.noise("mean", 1, tau="memory"), patches, mean=0, memory=2, other=mw.noise(0, 1, tau=2)
    )
    run = model.simulate(0, 100, seed=3, replicate=2)
    again = model.simulate(0, 50, seed=3, replicate=2, times=[50], tolerance=1e-3)
    np.testing.assert_array_equal(again.e[0], run.e.sel(time=50))
    for other in (
        run.other,
        model.simulate(0, 100, seed=3).e,
        model.simulate(0, 100, replicate=2).e,
    ):
        assert abs(other - run.e).mean() > 0.5
    over = {"mean": [0, 5], "memory": [2, 0.3]}
    swept = model.sweep(over, start=0, duration=100, seed=3, replicates=3).sum0.sel(
        replicate=2, memory=2
    )
    np.testing.assert_array_equal(swept[0], run.sum0[-1])
    np.testing.assert_allclose(swept[1] - swept[0], 500)
    np.testing.assert_allclose(model.rates(run)[0], run.e[-1])


@LAYOUTS
def test_a_run_in_two_stages_is_the_unbroken_run(patches):
    values = {"e": mw.noise(0, 0.3, tau=0.7), "k": mw.forcing([0, 3], [1, 2], period=7)}
    options = {"landscape": mw.Landscape.chain(patches), "threshold": 1e-9}
    model = mw.Model(lambda x, p: x * (p.k + p.e + np.sin(p.t) - x), 1, values, **options)
    event = mw.events.add(70, "species 1", 1)
    whole = model.simulate(1, 80, times=[60, 70, 80], events=[event], tolerance=1e-9)
    first = model.simulate(1, 51.23, tolerance=1e-9)
    second = model.simulate(
        first, 28.77, start_time=51.23, times=[60, 70, 80], events=[event], tolerance=1e-9
    )
    xr.testing.assert_allclose(second, whole, rtol=1e-6)
    swept = model.sweep(
        start=first, duration=28.77, start_time=51.23, events=[event], tolerance=1e-9
    )
    np.testing.assert_allclose(swept.final[0], whole.abundance[-1], rtol=1e-6)
    np.testing.assert_allclose(model.rates(second), model.rates(whole), rtol=1e-5)
    with pytest.warns(UserWarning, match="start_time=51.23"):
        assert model.simulate(first, 1).time[0] == 0
    with pytest.raises(ValueError, match="before the run begins"):
        model.simulate(1, 10, start_time=75, events=[event])


def test_growth_rates_in_a_random_environment():
    """In the lottery, a rare species gains the mean ratio of two lognormal fecundities."""
    values = {"b": mw.noise([1, 0.8], [0.7, 0.56], tau=1, log=True)}
    lottery = mw.Model(lambda x, p: 0.1 * (p.b * x * x.sum() / (p.b @ x) - x), 2, values)
    found = lottery.invasion_rate("species 2", [1, 0], 1e5, 0, seed=1)
    assert found == pytest.approx(0.1 * (0.8 * 1.49 - 1), abs=0.002)
    logistic = mw.Model(lambda x, p: x * (p.e - x), 1, {"e": mw.noise(0.5, 0.3, tau=1)})
    assert logistic.lyapunov(1, 2e4) == pytest.approx(-0.5, abs=0.02)
    with pytest.raises(ValueError, match="change with time"):
        logistic.equilibrium(1)


def test_a_million_values():
    assert gaining(mw.forcing(np.arange(1e6 + 1), np.arange(1e6 + 1) % 2)).simulate(0, 1e6).sum0[
        -1
    ] == pytest.approx(5e5)


def test_the_store_tells_two_series_apart(tmp_path):
    for height in (1, 2):
        model = gaining(mw.forcing(np.arange(5000), height * np.ones(5000)))
        result = model.sweep(start=0, duration=10, store=tmp_path)
        assert result.sum0.item() == pytest.approx(10 * height)
        model.simulate(0, 10).to_netcdf(tmp_path / "run.nc")


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("wrap", [pd.Series, lambda x: mw.per_patch(pd.DataFrame([x]))])
def test_the_store_tells_two_labellings_of_a_noise_apart(tmp_path, wrap):
    for means in ({"a": 1, "b": 2}, {"b": 1, "a": 2}):
        model = mw.Model(lambda x, p: p.e, ["a", "b"], {"e": mw.noise(wrap(means), 0, tau=1)})
        result = model.sweep(start=0, duration=1, store=tmp_path)
        assert result.final.sel(species="a").item() == pytest.approx(means["a"])


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: mw.forcing([0, 2, 2], [1, 2, 3]), r"must increase, but times\[2\]"),
        (lambda: mw.forcing([0, 1, 2], [1, np.nan, 3]), "gap at time 1"),
        (lambda: mw.forcing([0, 1, 2], [1, 2]), "3 times, but 2 values"),
        (lambda: mw.forcing([0, 5], [1, 2], period=4), "more than its period"),
        (lambda: mw.forcing([0, 5], [1, 2], between="cubic"), "'linear' or 'steps'"),
        (lambda: mw.forcing(pd.Series([1, 2], pd.date_range("2020", periods=2))), "dates"),
        (lambda: mw.forcing([0, 5], [1, 2]), "'e'.*covers the times 0 to 5"),
        (lambda: mw.forcing([0, 50], mw.per_patch([[1, 2]] * 2)), "2 patches"),
        (lambda: mw.noise(0, 1, tau=0), "tau of a noise must be one number above 0"),
        (lambda: mw.noise(0, 1, tau="zero"), "tau of a noise must be one number above 0"),
        (lambda: mw.noise(0, -1, tau=1), "at least 0"),
        (lambda: mw.noise(0, 1, tau=1, log=True), "above 0"),
        (lambda: mw.noise(0, "sdd", tau=1), "sdd"),
        (lambda: mw.noise("e", 1, tau=1), "varies itself"),
        (lambda: mw.noise(0, 1, tau=1, correlation=-0.6), "below -0.5"),
        (lambda: mw.noise(0, 1, tau=1, correlation=np.eye(2)), "matrix for the 3 patches"),
        (lambda: mw.noise(0, 1, tau=1, correlation=np.tri(3)), "symmetric"),
        (lambda: mw.noise(0, 1, tau=1, correlation=1.9 * np.eye(3) - 0.9), "cannot all hold"),
        (lambda: mw.noise(0, 1, tau=1e-9), "past the limit"),
    ],
)
def test_bad_input_is_refused_before_the_run(make, words):
    with pytest.raises(ValueError, match=words):
        gaining(make(), 3, zero=0).simulate(0, 10)
