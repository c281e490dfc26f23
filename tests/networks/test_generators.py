"""Regular and weighted landscapes, and model webs."""

import json
import pickle

import networkx as nx
import numpy as np
import pandas as pd
import pytest

from metaweb_utils import FoodWeb, Landscape, spatial_predictability, stochastic_migration
from metaweb_utils.sweep.fingerprint import Fingerprint

RIVER = Landscape.weighted([[9, 2, 0], [0.5, np.nan, 1], [0, 0, 0]], "abc")


@pytest.mark.parametrize("n", [1, 2, 3, 7])
def test_regular_landscapes_match_networkx(n):
    for ours, graph in [
        (Landscape.ring(n), nx.cycle_graph(n)),
        (Landscape.chain(n), nx.path_graph(n)),
        (Landscape.star(n), nx.star_graph(n - 1)),
        (Landscape.complete(n), nx.complete_graph(n)),
        (Landscape.grid(n, 4), nx.grid_2d_graph(n, 4)),
    ]:
        assert ours == Landscape(nx.to_numpy_array(graph))
        assert not ours.is_weighted and (ours.weights == ours.links).all()


def test_routes_keep_their_direction_and_weight():
    assert [part.tolist() for part in RIVER.routes] == [[0, 1, 1], [1, 0, 2], [2, 0.5, 1]]
    assert RIVER.weights.tolist() == [[0, 2, 0], [0.5, 0, 1], [0, 0, 0]]
    assert RIVER.is_weighted and RIVER.n_links == 2
    assert Landscape.weighted([[0, 1], [0, 0]]).is_weighted
    assert Landscape.weighted(nx.to_pandas_adjacency(RIVER.to_networkx()).iloc[::-1]) == RIVER


def test_weights_are_part_of_the_value():
    assert pickle.loads(pickle.dumps(RIVER)) == RIVER
    assert Landscape.from_dict(json.loads(json.dumps(RIVER.to_dict()))) == RIVER
    other = Landscape.weighted(2 * RIVER.weights, "abc")
    assert other != RIVER and Fingerprint(other).hex != Fingerprint(RIVER).hex
    plain = Landscape.weighted(Landscape.chain(3).weights, "abc")
    assert plain.to_dict() == {"names": ["a", "b", "c"], "links": [[0, 1], [1, 2]]}


def test_landscapes_that_differ_only_in_their_distances_share_no_stored_runs():
    near, far = (Landscape.from_coordinates([0, gap], 5) for gap in (1, 2))
    assert near == far and Fingerprint(near).hex != Fingerprint(far).hex
    assert Fingerprint(pickle.loads(pickle.dumps(far))).hex == Fingerprint(far).hex


def test_weights_fall_with_distance():
    points = pd.DataFrame({"x": [0, 3, 3], "y": [0, 4, 8]}, index=[*"abc"])
    whole = Landscape.decaying(2, coordinates=points)
    assert whole.weights[0] == pytest.approx([0, np.exp(-2.5), np.exp(-(73**0.5) / 2)])
    near = Landscape.decaying(2, distances=whole.distances, reach=5, names="abc")
    assert near.n_links == 2
    assert near == Landscape.decaying(2, distances=Landscape.from_coordinates(points, 5))


def test_a_paper_takes_one_way_routes_or_refuses_them():
    assert stochastic_migration.Params(landscape=RIVER).patches == RIVER
    with pytest.raises(ValueError, match="one-way routes"):
        spatial_predictability.Params(landscape=RIVER)


@pytest.mark.parametrize(("n", "connectance"), [(5, 0.2), (25, 0.15), (25, 0.05), (200, 0.15)])
def test_niche_webs_meet_their_conditions(n, connectance):
    web = FoodWeb.niche(n, connectance, seed=1)
    assert abs(web.n_links - connectance * n**2) <= max(0.03 * connectance * n**2, 1) + 1e-9
    assert web.fed.all() and not web.isolated.any() and not web.cannibals.any()
    assert web == FoodWeb.niche(n, connectance, np.random.default_rng(1))
    assert FoodWeb.niche(20, 0.15, n_basal=4).basal.sum() == 4


@pytest.mark.parametrize("model", [FoodWeb.cascade, FoodWeb.random])
def test_connectance_means_links_over_species_squared(model):
    webs = [model(10, 0.2, seed) for seed in range(400)]
    assert np.mean([web.connectance for web in webs]) == pytest.approx(0.2, abs=0.006)
    assert any(np.triu(web.eats).any() for web in webs) == (model == FoodWeb.random)


def test_top_and_without():
    eats = np.array([[0, 0, 0, 0], [1, 0, 0, 0], [0, 1, 1, 0], [0, 0, 0, 0]])
    web = FoodWeb(eats, "abcd", weights=2 * eats, body_masses=[1, 2, 3, 4], mutualists="b")
    assert web.names_of(web.top) == ("c",)
    rest = web.without("a")
    assert rest.names == ("b", "c", "d") and rest.body_masses.tolist() == [2, 3, 4]
    assert (rest.weights == 2 * eats[1:, 1:]).all() and "basal: b" in rest.notes[-1]
    assert not web.without(["b", "c"]).mutualists


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Landscape.ring(0), "number of patches"),
        (lambda: Landscape.grid(100, 100), "limit of 5,000"),
        (lambda: Landscape.weighted([[0, -1], [1, 0]]), "not negative"),
        (lambda: Landscape.decaying(0, coordinates=[0, 1]), "scale"),
        (lambda: Landscape.decaying(1), "either"),
        (lambda: Landscape.decaying(1, distances=Landscape.ring(3)), "no distances"),
        (lambda: FoodWeb.niche(10, 0.5), "below 0.5"),
        (lambda: FoodWeb.niche(30, 0.01), "allow_isolated"),
        (lambda: FoodWeb.niche(10, 0.1, seed=1.5), "seed"),
        (lambda: FoodWeb.cascade(10, 0.5), "at most 0.45"),
        (lambda: FoodWeb.niche(10, 0.2).without("specie 1"), "did you mean 'species 1'"),
    ],
)
def test_refusals(make, message):
    with pytest.raises(ValueError, match=message):
        make()
