"""The replicates' streams, against NumPy's own `SeedSequence`."""

import pickle

import numpy as np

from metaweb_utils.sweep.seeds import replicate_rng, stream


def plain(seed, *key):
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=key)).random(5).tolist()


def test_a_replicate_and_its_streams_start_afresh_at_each_call():
    for _ in range(2):
        rng = replicate_rng(2**70, 3)
        assert rng.random(5).tolist() == plain(2**70, 3)
        assert stream(rng, "start").random(5).tolist() == plain(2**70, 3, 2**31, 2)


def test_spawning_goes_on_counting_and_leaves_other_grid_points_alone():
    rng = replicate_rng(7, 3)
    children = (
        rng.spawn(2) + pickle.loads(pickle.dumps(rng)).spawn(1) + replicate_rng(7, 3).spawn(1)
    )
    found = [child.random(5).tolist() for child in children]
    assert found == [plain(7, 3, child) for child in (0, 1, 2, 0)]
