"""A landscape is the same whether its data come from a file or from Python."""

import pickle
import tracemalloc

import networkx as nx
import numpy as np
import pandas as pd
import pytest

from metaweb_utils import Landscape, stochastic_migration
from networks.reading import advised, saved

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
CHAIN = Landscape(Landscape.chain(3).links, "abc")
FAR = np.array([[0, 5, 9], [5, 0, 4], [9, 4, 0]])
RIVER = Landscape.weighted([[0, 0.5, 0], [0, 0, 0.2], [0, 0, 0]], ["spring", "pool", "mouth"])


def routes(landscape):
    return set(landscape.to_networkx().edges(data="weight"))


@pytest.mark.parametrize(
    ("headings", "step"),
    [
        *((pair, 5) for pair in ("easting,northing", "UTM.EW,UTM.NS", "X (m),Y (m)", "xc,yc")),
        *((pair, 112) for pair in ("Longitude (°E),Latitude (°N)", "lon_dd,lat_dd")),
    ],
)
def test_coordinates_go_by_their_headings(tmp_path, headings, step):
    rows = "101,0,0\n205,3,4\n309,6,8\n" if step == 5 else "101,0,1\n205,0,2\n309,0,3\n"
    path = saved(tmp_path, f"id,{headings}\n{rows}")
    expected = Landscape(CHAIN.links, [101, 205, 309])
    assert Landscape.from_file(path, step) == expected
    assert Landscape.from_coordinates(pd.read_csv(path).assign(area=[9, 1, 70]), step) == expected


def test_coordinates_of_other_tables():
    table = pd.DataFrame({"site_id": [10, 50, 90], "u": [0, 3, 3], "v": [0, 4, 8]})
    with pytest.warns(UserWarning, match="u, v are taken as x and y"):
        assert Landscape.from_coordinates(table, 5, "abc") == CHAIN
    depths = pd.DataFrame({"x": 0, "y": 0, "z": [0, 5, 9]}, index=[*"abc"])
    assert Landscape.from_coordinates(depths, 5) == CHAIN


def test_north_and_east_may_be_degrees(tmp_path):
    path = saved(tmp_path, "site,N,E\na,60.5,20\nb,61.5,20\nc,62.5,20\n")
    with pytest.raises(ValueError, match="may be degrees") as refusal:
        Landscape.from_file(path, 112)
    assert Landscape.from_file(path, 112, **advised(refusal.value, "columns={'lat")) == CHAIN
    assert Landscape.from_file(path, 1, **advised(refusal.value, "columns={'x")) == CHAIN


@pytest.mark.parametrize("half", [np.tril(FAR), np.triu(FAR), np.where(np.tri(3), FAR, np.nan)])
def test_a_triangle_of_distances(half):
    assert Landscape.decaying(5, distances=half) == Landscape.decaying(5, distances=FAR)
    assert Landscape.from_matrix(pd.DataFrame(half, [*"abc"], [*"abc"]), 5) == CHAIN


def test_zeros_that_stand_for_no_way_give_a_warning():
    with pytest.warns(UserWarning, match="'patch 1' to 'patch 3' is 0"):
        Landscape.decaying(1, distances=FAR % 9)
    with pytest.warns(UserWarning, match="'a' to 'c' is 0"):
        Landscape.decaying(1, distances=FAR % 9, names=iter("abc"))
    assert Landscape.from_matrix([[0, 0, 7], [0, 0, 7], [7, 7, 0]], 5).n_links == 1


def test_labels_pair_rows_with_columns(tmp_path):
    flows = pd.DataFrame({"from": ["spring", "pool"], "to": ["pool", "mouth"], "w": [0.5, 0.2]})
    table = flows.pivot(index="from", columns="to", values="w")
    for same in (table, table.fillna(0), table.rename_axis(index=None, columns=None)):
        assert routes(Landscape.weighted(same)) == routes(RIVER)
    path = saved(tmp_path, table.to_csv())
    assert routes(Landscape.from_file(path, values="weights")) == routes(RIVER)
    assert routes(Landscape.weighted(table.loc[["spring"], ["pool"]])) == {("spring", "pool", 0.5)}
    assert Landscape.weighted(pd.DataFrame(RIVER.weights, index=RIVER.names)) == RIVER
    assert Landscape.from_matrix(pd.DataFrame(FAR[:2, 1:], [*"ab"], [*"bc"]), 5) == CHAIN
    with pytest.warns(UserWarning, match="labels differ"):
        assert Landscape.weighted(pd.DataFrame(RIVER.weights, [*"xyz"], RIVER.names)) == RIVER


def test_a_graph_keeps_its_weights_or_says_that_it_does_not(tmp_path):
    lakes = Landscape.decaying(5, distances=FAR, names="abc")
    graph = lakes.to_networkx()
    with pytest.warns(UserWarning, match="weights are ignored") as caught:
        plain = stochastic_migration.Params(landscape=graph).landscape
    assert plain.notes and plain == Landscape.from_graph(graph, weight=None) != lakes
    assert Landscape.from_graph(graph, **advised(caught[0].message, "weight=")) == lakes
    with pytest.raises(ValueError, match="no edge .* 'flow'"):
        Landscape.from_graph(graph, weight="flow")
    nx.write_graphml(RIVER.to_networkx(), path := tmp_path / "river.graphml")
    with pytest.raises(ValueError, match="but not back") as refusal:
        Landscape.from_file(path)
    assert Landscape.from_file(path, **advised(refusal.value, "values=")) == RIVER


def test_conefors_numbers_can_be_named(tmp_path):
    path = saved(tmp_path, "1 2 0.5\n2 3 0.4\n1 3 0.9\n")
    with pytest.raises(ValueError) as refusal:
        Landscape.from_file(path)
    chances = Landscape.from_file(path, **advised(refusal.value, "values="))
    np.testing.assert_array_equal(chances.weights, FAR / 10)
    with pytest.warns(UserWarning, match="chances") as caught:
        Landscape.from_file(path, 0.5)
    near = Landscape.from_file(path, 0.5, **advised(caught[0].message, "values='d"))
    assert (near.links == CHAIN.links).all()
    path = saved(tmp_path, "1 20 5\n2 300 4\n3 4000 7\n4 20 1\n")
    with pytest.raises(ValueError) as refusal:
        Landscape.from_file(path, 5)
    assert Landscape.from_file(path, 5, **advised(refusal.value, "values=")).n_links == 3


def test_a_column_of_unknown_numbers_can_be_named(tmp_path):
    path = saved(tmp_path, "from,to,gap\na,b,5\nb,c,4\na,c,9\n")
    with pytest.raises(ValueError) as refusal:
        Landscape.from_file(path)
    three = advised(refusal.value, "columns=")
    assert Landscape.from_file(path, 5, **three) == CHAIN
    assert (Landscape.from_file(path, values="weights", **three).weights == FAR).all()
    assert (
        Landscape.from_file(path, **advised(refusal.value, "columns=('from', 'to')")).n_links == 3
    )


# A route's place and weight take 12 bytes, and its distance 8. Pickling makes about three copies.
@pytest.mark.parametrize(("distances", "most"), [(False, 40), (True, 40 * 20 / 12)])
def test_a_dense_landscape_takes_few_bytes_a_route(distances, most):
    landscape = Landscape.decaying(1, coordinates=np.random.default_rng(0).uniform(0, 25, (300, 2)))
    landscape = landscape if distances else Landscape.weighted(landscape.weights)
    tracemalloc.start()
    try:
        data, _ = pickle.dumps(landscape), hash(landscape)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < most * 300 * 299
    copy = pickle.loads(data)
    assert copy == landscape and (copy.weights == landscape.weights).all()
