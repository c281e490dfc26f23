"""The random process against theory."""

import tracemalloc

import numba
import numpy as np
import pytest
from scipy import stats

from metaweb_utils import stochastic_migration as sm
from metaweb_utils.model.kernel.jumps import PARTS, alias_tables, poisson
from metaweb_utils.networks.foodweb import FoodWeb

PLANT = FoodWeb([[0]])
# Neither growth nor loss, so only migration changes the biomass.
INERT = sm.Params(web=PLANT, efficiency=0.0, respiration=0.0, competition=1e-6, duration=20.0)
SCHEMES = ["exact", "windowed"]


def test_waits_are_exponential_in_the_hazard_of_a_growing_population():
    """Logistic growth has a closed-form integral; rates rise 50-fold, many times within a wait."""
    params = sm.Params(
        web=PLANT,
        n_patches=2,
        duration=8.0,
        migration_rate=5e-7,
        migrant_biomass=1e-6,
        extinction_threshold=1e-9,
    )
    growth = 0.65 * 3000 / (1 + 0.35 * 3000) - 0.3
    capacity, first = growth / 0.5, 0.05

    def hazard(time):
        return 2 * 0.5 * np.log1p(first / capacity * np.expm1(growth * time)) / 0.5

    waits, counts = [], []
    for replicate in range(400):
        run = sm.simulate(params, 1, replicate, times=[], start=[[first] * 2], log_jumps=True)
        waits.append(np.diff(hazard(run.jump_time.values), prepend=0)[:3])
        counts.append(int(run.jumps))
    assert stats.kstest(np.concatenate(waits), "expon").pvalue > 1e-3
    assert np.mean(counts) == pytest.approx(hazard(8), abs=4 * np.sqrt(hazard(8) / 400))
    assert np.var(counts) == pytest.approx(hazard(8), rel=4 * np.sqrt(2 / 400))


@numba.njit
def draw_counts(tables, parts, rng, size):
    return np.array([poisson(tables, parts, rng) for _ in range(size)])


def test_table_counts_are_poisson():
    tables, rng = alias_tables(), np.random.default_rng(1)
    for mean in [0.25, 3.0625, 8, 45.5, 127.9375, 128, 700.25, 5000]:
        counts = draw_counts(tables, round(mean * PARTS), rng, 200_000)
        edges = np.unique(stats.poisson.ppf([1e-4, *np.linspace(0.01, 0.99, 40), 1 - 1e-4], mean))
        chances = np.diff(stats.poisson.cdf(edges, mean), prepend=0, append=1)
        seen = np.bincount(np.searchsorted(edges, counts), minlength=len(chances))
        assert stats.chisquare(seen, chances * len(counts)).pvalue > 1e-4, mean


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("migrant", [1e-3, 0.3])
def test_jumps_conserve_biomass_and_the_log_accounts_for_it(scheme, migrant):
    params = INERT.replace(
        jump_scheme=scheme,
        migration_rate=0.2,
        migrant_biomass=migrant,
        topology="chain",
        n_patches=5,
        extinction_threshold=1e-100,
        allometry=0.0,
    )
    start = np.array([1.0, 0, 0, 0.05, 0])
    run = sm.simulate(params, 1, start=[start], log_jumps=True)
    # Competition cannot be switched off, and takes at most 1e-6 of the biomass per unit time.
    np.testing.assert_allclose(run.biomass.sum(["species", "patch"]), start.sum(), rtol=3e-5)
    gains, losses = (
        np.bincount(e, run.jump_biomass, 5) for e in (run.jump_target, run.jump_source)
    )
    np.testing.assert_allclose(run.biomass[-1, 0], start + gains - losses, atol=3e-5)
    assert (abs(run.jump_target - run.jump_source) == 1).all()
    assert (run.jump_biomass <= migrant * run.jump_count).all()
    assert migrant < 0.1 or (run.jump_biomass < migrant).any()


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("migrants", [20, 2000])
def test_both_schemes_spread_migrants_as_independent_walkers(scheme, migrants):
    """Each migrant is then on a given other patch of four with chance (1 - exp(-4 d t)) / 4."""
    params = INERT.replace(jump_scheme=scheme, migration_rate=0.01, migrant_biomass=1 / migrants)
    ends = [sm.simulate(params, 1, k, times=[20], start=[[1, 0, 0, 0]]) for k in range(150)]
    counts = migrants * np.array([run.biomass.values[0, 0, 1:] for run in ends])
    mean, variance = stats.binom.stats(migrants, (1 - np.exp(-0.8)) / 4)
    assert abs(counts.mean(axis=0) - mean).max() < 4 * np.sqrt(variance / 150)
    assert counts.var() == pytest.approx(variance, rel=4 * np.sqrt(2 / counts.size))


def test_windows_colonise_a_food_web_as_exact_jumps_do():
    params = sm.Params(migration_rate=1e-4, duration=25.0, initial_occupancy=0.4)
    start = sm.simulate(params, 3, times=[0]).biomass[0]
    web = FoodWeb(sm.simulate(params, 3, times=[]).eats.values)
    samples = []
    for seed, scheme in enumerate(SCHEMES):
        chosen = params.replace(web=web, jump_scheme=scheme)
        runs = [sm.simulate(chosen, seed, k, times=[25], start=start) for k in range(120)]
        samples.append([(r.local, r.jumps, r.biomass.values.sum()) for r in runs])
        assert runs[0].scheme == scheme
    exact, windowed = np.array(samples, float).transpose(0, 2, 1)
    assert exact[0].mean() > (start > 0).mean() + 0.1
    for ours, theirs in zip(exact, windowed, strict=True):
        assert stats.ks_2samp(ours, theirs, method="asymp").pvalue > 1e-3


@pytest.mark.parametrize("scheme", SCHEMES)
def test_small_migrants_approach_deterministic_migration_as_a_square_root(scheme):
    params = sm.Params(migration_rate=1e-3, duration=5.0, extinction_threshold=1e-12)
    flow = sm.simulate(params.replace(migration="deterministic"), 1, times=[0, 5])
    params, (start, end) = params.replace(web=FoodWeb(flow.eats.values)), flow.biomass.values

    def distance(migrant):
        jumping = params.replace(migrant_biomass=migrant, jump_scheme=scheme)
        runs = [sm.simulate(jumping, 1, k, times=[5], start=start) for k in range(12)]
        return np.sqrt(np.mean([(run.biomass.values - end) ** 2 for run in runs]))

    assert 5 < distance(1e-3) / distance(1e-5) < 20


def test_absurd_runs_switch_scheme_or_are_refused_by_name():
    assert [sm.Params(migration_rate=d).scheme for d in (0, 1e-6, 1.0)] == ["none", *SCHEMES]
    with pytest.raises(ValueError, match="exact jumps.*windowed"):
        sm.Params(migration_rate=1.0, jump_scheme="exact")
    with pytest.raises(ValueError, match="log_jumps would keep"):
        sm.simulate(sm.Params(migration_rate=0.1), log_jumps=True)


def test_a_long_log_is_complete_and_changes_nothing():
    params = sm.Params(migration_rate=1e-3, duration=200.0)
    logged, plain = sm.simulate(params, 1, log_jumps=True), sm.simulate(params, 1)
    assert logged.sizes["jump"] > 2**16
    assert 0.999 * plain.jumps < logged.jump_count.sum() <= plain.jumps
    assert logged.biomass.equals(plain.biomass)


def test_memory_does_not_grow_with_the_jumps():
    def peak(rate):
        tracemalloc.start()
        jumps = sm.robustness(
            sm.Params(migration_rate=rate, duration=300.0, jump_scheme="exact"), 1
        )
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return jumps["jumps"], size

    peak(1e-6)
    (few, small), (many, large) = peak(1e-6), peak(3e-4)
    assert many > 100 * few
    assert large < 1.1 * small
