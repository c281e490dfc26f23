"""Ensemble means against independent implementations, and against the author's stored runs."""

import json
from pathlib import Path

import numpy as np
import pytest

import metaweb_utils as mw
from metaweb_utils import stochastic_migration as sm

CASES = json.loads((Path(__file__).parents[1] / "reference/stochastic_migration.json").read_text())


def mean_and_error(values):
    return float(values.mean()), float(values.std(ddof=1)) / np.sqrt(values.size)


@pytest.mark.parametrize("case", CASES, ids=lambda case: str(case["params"]))
def test_reference_means(case):
    params = sm.Params(**case["params"])
    replicates = 20 if params.scheme == "windowed" else 50
    result = mw.sweep(getattr(sm, case["measure"]), params, replicates=replicates, seed=1)
    for name, expected in case["mean"].items():
        mean, error = mean_and_error(result[name])
        assert abs(mean - expected) < 4 * np.hypot(error, case["standard_error"][name]), name


def test_isolated_patches_match_the_authors_averages():
    params = sm.Params(n_species=30, connectance_tolerance=0.01, migration_rate=0)
    result = mw.sweep(sm.robustness, params, replicates=40, seed=1)
    found = [result.local, result.biomass, result.biomass_by_level.sel(level=1)]
    for values, expected in zip(found, [0.611, 10.30, 6.36], strict=True):
        mean, error = mean_and_error(values)
        # The author's 160 runs are taken to scatter as ours do.
        assert abs(mean - expected) < 4 * error * np.sqrt(1 + values.size / 160)


def test_migration_gives_a_paired_gain_and_evens_out_the_patches():
    """The means above differ too little to show that migrants do anything."""
    # About one web in eight carries the gain, so it takes many webs, but only short runs.
    params = sm.Params(connectance_tolerance=0.01, duration=300.0, settling_time=150.0)
    over = {"migration_rate": [0, 1e-6, 1e-4]}
    result = mw.sweep(sm.effects, params, over=over, replicates=200, seed=1)
    alone, rare, frequent = (result.isel(migration_rate=k) for k in range(3))
    for gain in (
        rare.local - alone.local,
        frequent.local - alone.local,
        frequent.coexisting - alone.coexisting,
        rare.rescued,
        (alone.regional - alone.local) - (frequent.regional - frequent.local),
    ):
        mean, error = mean_and_error(gain)
        assert mean > 2 * error > 0
    assert (alone.rescued == 0).all()
