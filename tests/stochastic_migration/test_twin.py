"""The kernel against plain SciPy, run by run."""

import numpy as np
import pytest
from twins import stochastic_migration as twin

from metaweb_utils import stochastic_migration as sm
from metaweb_utils.networks.foodweb import FoodWeb
from metaweb_utils.networks.landscape import Landscape
from metaweb_utils.sweep.seeds import replicate_rng, stream

LOOP = FoodWeb([[0, 0, 0, 0], [1, 0, 1, 0], [0, 1, 0, 0], [1, 1, 1, 0]])
UNEVEN = Landscape([[0, 1, 1, 0, 0], [1, 0, 0, 0, 1], [1, 0, 0, 0, 0], [0] * 5, [0, 1, 0, 0, 0]])
CASES = {
    "isolated": dict(migration_rate=0),
    "jumps": dict(migration_rate=5e-6, initial_occupancy=0.7),
    "big migrants": dict(migration_rate=1e-2, migrant_biomass=0.1, allometry=1.0),
    "two rows": dict(migration_rate=5e-6, n_patches=6, topology="star", threshold_interval=2.0),
    "weak flow": dict(migration="deterministic", migration_rate=1e-5, initial_occupancy=0.7),
    "strong flow": dict(
        migration="deterministic", migration_rate=0.1, n_patches=6, topology="ring"
    ),
    "own": dict(web=LOOP, landscape=UNEVEN, migration_rate=2e-5, initial_occupancy=0.7),
}


@pytest.mark.parametrize("case", CASES)
def test_agrees_with_scipy(case):
    params = sm.Params(duration=30.0, tolerance=1e-9, threshold_interval=0.25).replace(
        **CASES[case]
    )
    run = sm.simulate(params, seed=2, times=[0, 30], log_jumps=True)
    start, end = run.biomass.values
    events = stream(replicate_rng(2), "events")
    system = run.eats.values, run.niche.values, params.patches.links
    expected, jumps = twin.run(params, *system, start, events)

    np.testing.assert_allclose(end, expected, rtol=1e-5)
    assert (len(jumps) > 10) == (params.scheme == "exact")
    moves = [run.jump_time, run.jump_species, run.jump_source, run.jump_target]
    np.testing.assert_allclose(np.column_stack(moves), jumps, atol=1e-5)
    assert (end == 0).any()


def test_the_default_tolerance_is_close_to_a_tight_one():
    params = sm.Params(duration=100.0)
    for replicate in range(5):
        ours, tight = (
            sm.simulate(p, 1, replicate).biomass for p in (params, params.replace(tolerance=1e-11))
        )
        np.testing.assert_allclose(ours, tight, rtol=1e-2, atol=2e-5)
