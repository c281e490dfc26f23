"""Limits of the model, the extensions, and bad input."""

import numpy as np
import pytest

import metaweb_utils as mw
from metaweb_utils import spatial_predictability as spatial
from metaweb_utils.networks.landscape import Landscape


@pytest.mark.parametrize("error_on", ["interactions", "all"])
def test_no_error_gives_exactly_one(error_on):
    params = spatial.Params(
        error_factor=1, error_on=error_on, connectance=0.5, patch_summary="each"
    )
    shown = spatial.community(params)
    np.testing.assert_array_equal(shown.jacobian, shown.misjudged_jacobian)
    errors = {"error_factor": [1, 1 + 1e-12]}
    assert (
        mw.sweep(spatial.predictability, params, over=errors, replicates=10).predictability == 1
    ).all()


def test_one_patch_ignores_coupling():
    first, second = (
        spatial.predictability(spatial.Params(n_patches=1, coupling=coupling), 1)
        for coupling in (0, 1000)
    )
    np.testing.assert_equal(first, second)
    assert 0 < first["predictability"] <= 1
    assert np.isnan(first["consistency_between"])


def test_a_landscape_without_links_is_the_uncoupled_one():
    np.testing.assert_equal(
        spatial.predictability(spatial.Params(patch_connectivity=0), 1),
        spatial.predictability(spatial.Params(coupling=0), 1),
    )


@pytest.mark.parametrize(
    "changes", [{"connectance": 0}, {"n_species": 1}, {"interaction_strength": 0}]
)
def test_no_links_is_undefined_but_no_failure(changes):
    result = spatial.predictability(spatial.Params(**changes), 1)
    assert result["status"] == "ok"
    assert np.isnan(
        [result[name] for name in ("predictability", "consistency", "consistency_between")]
    ).all()


def test_a_lone_pair_is_always_predictable():
    params = spatial.Params(n_species=2, connectance=1, coupling=0, patch_summary="each")
    result = mw.sweep(
        spatial.predictability, params, over={"pressed": ["prey", "predator"]}, replicates=20
    )
    assert (result.predictability == 1).all() and (result.consistency == 1).all()
    assert (np.sign(result.net_effect.T) == [1, -1]).all()


def test_absurd_coupling_is_named_not_scored():
    params = spatial.Params(coupling=1e13)
    result = spatial.predictability(params, 1)
    assert result.pop("status") == "ill_conditioned"
    assert np.isnan(list(result.values())).all()
    assert spatial.community(params).status == "ill_conditioned"
    run = spatial.simulate(params)
    assert run.status == "ill_conditioned" and run.abundance.isnull().all()


def test_lost_patches_are_nested_and_the_rest_keep_their_webs_and_errors():
    params = spatial.Params(n_species=4, connectance=1, coupling=0, error_on="all")
    matrices = ["jacobian", "misjudged_jacobian"]
    whole = before = spatial.community(params, seed=2)[matrices]
    for lost in range(1, 12):
        after = spatial.community(params.replace(patches_lost=lost), seed=2)[matrices]
        assert len(after.patch) == 12 - lost
        assert set(after.patch.values) < set(before.patch.values)
        assert after.equals(whole.sel(patch=after.patch, source_patch=after.source_patch))
        before = after


def test_the_hub_of_a_star_goes_first_only_when_targeted():
    star = np.zeros((6, 6), int)
    star[3] = star[:, 3] = 1
    params = spatial.Params(n_species=3, landscape=Landscape(star), patches_lost=1)

    def hub_survives(order):
        return [
            3 in spatial.community(params.replace(loss_order=order), seed).patch
            for seed in range(12)
        ]

    assert not any(hub_survives("best_connected"))
    assert any(hub_survives("random"))


@pytest.mark.parametrize(
    ("values", "named"),
    [
        ({"error_factor": 0.5}, "error_factor"),
        ({"coupling": float("nan")}, "coupling"),
        ({"pressed": "plant"}, "pressed"),
        ({"patches_lost": 12}, "patches_lost"),
    ],
)
def test_bad_parameters_are_named(values, named):
    with pytest.raises(ValueError, match=named):
        spatial.Params(**values)


@pytest.mark.parametrize(
    "values",
    [{"species": 20}, {"species": "cod"}, {"patch": 12}, {"press": -1}, {"duration": np.inf}],
)
def test_a_bad_press_is_named(values):
    with pytest.raises(ValueError, match=next(iter(values))):
        spatial.simulate(spatial.Params(), **values)


def test_a_community_too_large_to_show_is_refused():
    with pytest.raises(ValueError, match="n_species times n_patches"):
        spatial.community(spatial.Params(n_species=5000, n_patches=5000))
