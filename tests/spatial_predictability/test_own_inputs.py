"""A user's web, landscape and Jacobian."""

import pickle
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
from twins import spatial_predictability as twin

import metaweb_utils as mw
from metaweb_utils import spatial_predictability as spatial
from metaweb_utils.networks.foodweb import FoodWeb
from metaweb_utils.networks.landscape import Landscape

# The pike eats itself, and pike and perch eat each other.
EATS = np.array([[0, 0, 0, 0], [1, 0, 0, 0], [0, 1, 0, 1], [0, 1, 1, 1]], bool)
WEB = FoodWeb(EATS, ["alga", "flea", "perch", "pike"])
TWO_PIECES = Landscape([[0, 1, 0], [1, 0, 0], [0, 0, 0]])
CHAIN = [[-1, -1, 0], [0.5, -1, -1], [0, 0.5, -1]]


def test_own_web_and_landscape_agree_with_the_twin():
    params = spatial.Params(web=WEB, landscape=TWO_PIECES, patch_summary="each")
    for seed in range(10):
        shown = spatial.community(params, seed)
        np.testing.assert_array_equal(shown.eats, EATS & ~np.eye(4, dtype=bool))
        np.testing.assert_array_equal(shown.links, TWO_PIECES.links)
        assert not shown.net_effect.sel(patch=2, source_patch=[0, 1]).any()
        expected = twin.predictability(
            params, shown.eats.values, shown.jacobian.values, shown.misjudged_jacobian.values
        )
        assert spatial.predictability(params, seed) == pytest.approx(expected | {"status": "ok"})


def test_a_cannibal_link_changes_nothing():
    without = FoodWeb(EATS & ~np.eye(4, dtype=bool), WEB.names)
    assert spatial.community(spatial.Params(web=WEB)).identical(
        spatial.community(spatial.Params(web=without))
    )


def test_a_pair_that_eat_each_other_both_gain_and_lose():
    shown = spatial.community(spatial.Params(web=WEB, n_patches=200))
    effect = shown.jacobian.sel(species="pike", source_species="perch").values.diagonal()
    per_capita = effect / shown.equilibrium.sel(species="pike").values
    assert per_capita.min() < 0 < per_capita.max()
    assert per_capita.mean() == pytest.approx(0.25 - 0.5, abs=0.08)


def test_species_are_pressed_by_name():
    run = spatial.simulate(spatial.Params(web=WEB, n_patches=2), species="flea", duration=1)
    assert run.press.sel(species="flea", patch=0) == run.press.sum() > 0


def test_sizes_follow_the_input_and_conflicts_are_refused():
    params = spatial.Params(web=WEB, landscape=TWO_PIECES)
    assert (params.n_species, params.n_patches) == (4, 3)
    assert params.replace(web=None).n_species == 20
    for conflict in (
        {"n_species": 9},
        {"n_patches": 9},
        {"connectance": 0.4},
        {"patch_connectivity": 1},
    ):
        with pytest.raises(ValueError, match=next(iter(conflict))):
            params.replace(**conflict)
    with pytest.raises(ValueError, match="coupling"):
        spatial.Params(jacobian=CHAIN, coupling=3)


def test_net_effects_of_a_chain_in_closed_form():
    expected = np.array([[1.5, -1, 1], [0.5, 1, -1], [0.25, 0.5, 1.5]]) / 2
    np.testing.assert_allclose(spatial.net_effects(CHAIN), expected)
    shuffled = pd.DataFrame(CHAIN, index=list("abc"), columns=list("abc"))[list("cab")]
    np.testing.assert_allclose(spatial.net_effects(shuffled), expected)


def exact_signs(matrix):
    """The signs of -inverse, by elimination in fractions; None if singular."""
    size = len(matrix)
    rows = np.array(
        [[Fraction(int(value)) for value in row] for row in np.hstack([matrix, -np.eye(size)])]
    )
    for k in range(size):
        candidates = [i for i in range(k, size) if rows[i, k]]
        if not candidates:
            return None
        rows[[k, candidates[0]]] = rows[[candidates[0], k]]
        pivot = rows[k] / rows[k, k]
        rows -= np.outer(rows[:, k], pivot)
        rows[k] = pivot
    return np.sign(rows[:, size:].astype(float))


def test_zeros_and_singularity_agree_with_exact_arithmetic():
    rng = np.random.default_rng(1)
    singular = hidden_zeros = 0
    for _ in range(400):
        whole = rng.integers(-3, 4, (6, 6)) * (rng.random((6, 6)) < 0.55)
        scaled = whole * 10 ** rng.uniform(-3, 3, (6, 1)) * 10 ** rng.uniform(-3, 3, 6)
        if (signs := exact_signs(whole)) is None:
            singular += 1
            with pytest.raises(ValueError, match="singular|ill-conditioned"):
                spatial.net_effects(scaled)
        else:
            hidden_zeros += np.linalg.inv(scaled)[signs == 0].any()
            np.testing.assert_array_equal(np.sign(spatial.net_effects(scaled)), signs)
    assert singular > 20 and hidden_zeros > 20


def test_sign_changes_at_the_threshold_of_omnivory():
    """Two cofactors are 0.5 - gain, so both net effects up the chain turn at 0.5."""
    below, at, above = (
        np.add(CHAIN, [[0, 0, 0], [0, 0, 0], [gain, 0, 0]]) for gain in (0.4, 0.5, 0.6)
    )
    assert np.argwhere(spatial.sign_changes(below, above)).tolist() == [[1, 0], [2, 1]]
    assert not spatial.sign_changes(below, at).any()


def test_own_jacobian_goes_through_sweep_and_simulate():
    params = spatial.Params(jacobian=np.array(CHAIN))
    assert pickle.loads(pickle.dumps(params)) == params
    assert spatial.Params.model_validate_json(params.model_dump_json()) == params
    np.testing.assert_array_equal(spatial.community(params).jacobian.squeeze(), CHAIN)
    result = mw.sweep(spatial.predictability, params, replicates=10)
    assert (result.predictability == 1).all()  # a chain's signs do not depend on its strengths
    np.testing.assert_allclose(result.net_effect, 0.25)
    assert spatial.resilience(params, 0)["resilience"] == pytest.approx(1)
    run = spatial.simulate(params, press=1e-6)
    np.testing.assert_allclose((run.abundance[-1, 0] - 1) / 1e-6, [0.75, 0.25, 0.125], rtol=1e-3)


def test_a_singular_or_explosive_jacobian_is_named():
    assert (
        spatial.predictability(spatial.Params(jacobian=[[1, 2], [2, 4]]), 0)["status"] == "singular"
    )
    explosive = spatial.Params(jacobian=[[-1, 2], [2, -1]])
    assert spatial.resilience(explosive, 0)["resilience"] == pytest.approx(-1)
    run = spatial.simulate(explosive)
    assert run.status == "diverged" and run.abundance.isnull().all()


@pytest.mark.parametrize(
    "bad", [[[1, 2]], [[1, 2], [3]], [[np.nan]], [["a"]], [[1j]], [], "file.csv", 3]
)
def test_a_bad_jacobian_is_refused(bad):
    with pytest.raises(ValueError, match="jacobian must be"):
        spatial.Params(jacobian=bad)
