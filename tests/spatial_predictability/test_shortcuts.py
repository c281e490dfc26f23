"""The block inverse and the batched form, against the plain way."""

import numpy as np
import pytest

import metaweb_utils as mw
from metaweb_utils import spatial_predictability as spatial
from metaweb_utils.spatial_predictability import inverse
from metaweb_utils.spatial_predictability.draw import draw_community
from metaweb_utils.spatial_predictability.jacobian import in_blocks, jacobian_of, misjudged
from metaweb_utils.spatial_predictability.measures import _scores
from metaweb_utils.sweep.seeds import replicate_rng


def drawn_with_jacobian(params, seed=1):
    drawn = draw_community(params, replicate_rng(seed))
    return drawn, jacobian_of(params, drawn)


def copies_of(true, drawn, params, sizes=(1,), seed=1):
    return misjudged(true, drawn.linked, drawn.patches, params, replicate_rng(seed), sizes)


def assert_matches_numpy(drawn, copies, **tolerances):
    for k, net in enumerate(inverse.link_effects(copies, drawn.scored)[0]):
        whole = -np.linalg.inv(copies.dense(k)).reshape(2 * drawn.abundance.shape)
        expected = whole.transpose(1, 3, 0, 2)[drawn.scored]
        usual = {"rtol": 1e-6, "atol": 1e-9 * abs(expected).max()}
        np.testing.assert_allclose(net, expected, **tolerances or usual)


def hard_case(seed):
    rng = np.random.default_rng(seed)
    return spatial.Params(
        n_species=rng.integers(8, 25),
        n_patches=rng.integers(2, 10),
        connectance=rng.uniform(0.2, 1),
        patch_connectivity=rng.random(),
        error_on="all",
        coupling=10 ** rng.uniform(-4, 4),
        interaction_strength=10 ** rng.uniform(-2, 2),
    )


@pytest.mark.parametrize("seed", range(25))
def test_block_inverse_matches_numpy_on_hard_cases(seed):
    params = hard_case(seed)
    drawn, true = drawn_with_jacobian(params, seed)
    assert_matches_numpy(drawn, copies_of(true, drawn, params, [1, 100], seed))


@pytest.mark.parametrize("n_patches", [2, 3, 4, 5, 7, 12, 13])
def test_small_blocks_match_numpy_however_they_are_tiled(n_patches, monkeypatch):
    monkeypatch.delattr(inverse, "net_effects")
    params = spatial.Params(n_patches=n_patches, connectance=0.3)
    drawn, true = drawn_with_jacobian(params)
    assert_matches_numpy(drawn, copies_of(true, drawn, params), atol=1e-12)


def scores(seeds, changes):
    params = [
        hard_case(seed).replace(error_factor=f, **changes) for seed in seeds for f in (1, 100)
    ]
    results = spatial.predictability.batch(params, [seed for seed in seeds for _ in range(2)])
    assert set(results.status) == {"ok"}
    return [values for _, values in results.variables.values()]


@pytest.mark.parametrize(
    "changes",
    [{}, {"error_on": "interactions", "patch_summary": "each"}, {"press_extent": "everywhere"}],
)
def test_the_scores_match_the_dense_inverses_on_hard_cases(changes, monkeypatch):
    by_blocks = scores(range(25), changes)
    monkeypatch.setattr(inverse, "_by_blocks", lambda *arguments: None)
    np.testing.assert_allclose(by_blocks, scores(range(25), changes), rtol=1e-6)


@pytest.mark.parametrize("connectance", [0.3, 1])
def test_a_large_core_is_inverted_at_once(connectance, monkeypatch):
    monkeypatch.delattr(inverse, "net_effects")
    params = spatial.Params(n_species=64, connectance=connectance, n_patches=3)
    drawn, true = drawn_with_jacobian(params)
    sizes, invert = [], np.linalg.inv
    monkeypatch.setattr(np.linalg, "inv", lambda x: sizes.append(len(x)) or invert(x))
    assert_matches_numpy(drawn, copies_of(true, drawn, params, [1, 2]))
    assert 3 * 24 <= sizes[0] == sizes[1] < 3 * 64


@pytest.mark.parametrize("pivot", [0, 1e-13])
def test_a_vanishing_pivot_falls_back_on_the_dense_inverse(pivot):
    params = spatial.Params(n_species=6, connectance=1, n_patches=3)
    drawn, true = drawn_with_jacobian(params)
    true.blocks[:6, 0, 0] = pivot
    assert_matches_numpy(drawn, copies_of(true, drawn, params))


def test_a_copy_that_fails_harms_no_other():
    params = spatial.Params(n_species=6, connectance=1, n_patches=3, error_on="all")
    drawn, true = drawn_with_jacobian(params)
    copies = copies_of(true, drawn, params, [1, 5, 1])
    copies.values[1] = 0
    net, statuses = inverse.link_effects(copies, drawn.scored)
    assert list(statuses) == ["ok", "singular", "ok"] and np.isnan(net[1]).all()
    np.testing.assert_array_equal(net[0], net[2])


@pytest.mark.parametrize("coupling", [0, 1, 1000])
def test_ordinary_communities_need_no_dense_inverse(coupling, monkeypatch):
    monkeypatch.delattr(inverse, "net_effects")
    for seed in range(20):
        assert spatial.predictability(spatial.Params(coupling=coupling), seed)["status"] == "ok"


def test_an_effect_that_cancels_exactly_has_no_sign():
    """An omnivore gains 0.03 from the resource, and loses 0.1 x 0.3 through a third species."""
    params = spatial.Params(
        n_species=3, connectance=1, n_patches=2, coupling=0, web_model="cascade"
    )
    drawn, true = drawn_with_jacobian(params)
    local = np.array([[-1, -0.7, -0.9], [0.1, -1 / 3, -0.2], [0.03, -0.1, -1]])
    true.blocks[:] = local[true.rows, true.columns, None, None] * np.eye(2)
    (net,), _ = inverse.link_effects(copies_of(true, drawn, params), drawn.scored)
    response = net.diagonal(0, 1, 2)
    np.testing.assert_array_equal(response == 0, [[False, False], [True, True], [False, False]])


def test_a_mean_that_cancels_has_no_sign_and_is_not_counted():
    true, scored = in_blocks(np.ones((3, 3, 3)), ~np.eye(3, dtype=bool)), np.tri(3, k=-1) > 0
    net = np.array([np.diag([0.1, 0.2, -0.3]), np.eye(3), np.eye(3)])
    copies = np.array([net, net * np.reshape([0, 0, 2], (3, 1, 1))])
    np.testing.assert_array_equal(inverse.responses(copies, True, False, True)[0], [[0], [1], [1]])
    assert _scores(spatial.Params(), true, scored, copies)[1, 0] == 0.5


def test_stretches_do_not_change_the_answer(monkeypatch):
    whole = spatial.predictability(spatial.Params(), 3)
    monkeypatch.setattr(inverse, "_WORK_PER_CALL", 1)
    assert spatial.predictability(spatial.Params(), 3) == whole


def test_a_run_is_the_same_to_the_bit_whatever_shares_its_batch():
    jobs = [
        (spatial.Params(error_factor=error, **changes), replicate_rng(seed, replicate))
        for changes in (
            {},
            {"n_patches": 5},
            {"error_on": "all"},
            {"coupling": 30},
            {"unbiased_error": True},
            {"pressed": "predator"},
            {"patches_lost": 7, "interaction_strength": 0.5},
        )
        for error in (1, 3, 10)
        for seed, replicate in ((1, 0), (1, 1), (2, 0))
    ]
    jobs = [jobs[k] for k in np.random.default_rng(0).permutation(len(jobs))]
    together = spatial.predictability.batch(*map(list, zip(*jobs, strict=True)))
    alone = [spatial.predictability(*job) for job in jobs]
    assert together.status.tolist() == [run["status"] for run in alone]
    for name, (_, values) in together.variables.items():
        assert values.tolist() == [run[name] for run in alone]


def test_workers_and_grid_do_not_change_a_replicate():
    params = spatial.Params()
    wide = mw.sweep(
        spatial.predictability, params, over={"error_factor": [2, 10]}, replicates=30, workers=2
    )
    alone = mw.sweep(spatial.predictability, params, replicates=7, workers=1)
    for name in ("predictability", "net_effect"):
        np.testing.assert_array_equal(wide[name].sel(error_factor=10)[:7], alone[name])
