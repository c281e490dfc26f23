"""Graphs, GraphML, DataFrames and arrays, and the way back to each."""

import io

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from metaweb_utils import FoodWeb, read_web

WEIGHTS = np.array([[0, 0, 0, 0], [2, 0.5, 0, 0], [1, 3, 0, 0], [0, 0, 0, 0]])
WEB = FoodWeb(WEIGHTS, ["alga", "=snail", "NA", "moss"], weights=WEIGHTS)


def test_round_trips():
    assert read_web(WEB.to_frame()) == WEB
    assert read_web(WEB.to_networkx()) == WEB
    assert (
        WEB.to_frame().loc["alga", "=snail"] == WEB.to_networkx()["alga"]["=snail"]["weight"] == 2
    )
    for array in (WEB.to_array(), WEB.to_array().tolist(), sparse.csr_array(WEB.to_array())):
        np.testing.assert_array_equal(read_web(array).weights, WEIGHTS)
    np.testing.assert_array_equal(read_web(WEB.eats, flip=True).eats, WEB.eats)


def test_graphml_keeps_masses_and_mutualists(tmp_path):
    web = FoodWeb(WEIGHTS, weights=WEIGHTS, body_masses=[1, 2, np.nan, 4], mutualists=["species 3"])
    nx.write_graphml(web.to_networkx(), tmp_path / "web.graphml")
    assert read_web(tmp_path / "web.graphml") == web


def test_graphml_nodes_that_share_a_name_stay_apart(tmp_path):
    graph = nx.MultiDiGraph([("n0", "n1"), ("n0", "n1"), ("n1", "n2"), ("n2", "n2")])
    nx.set_node_attributes(graph, {"n0": "flea", "n1": "perch", "n2": "perch"}, "name")
    nx.write_graphml(graph, tmp_path / "web.graphml")
    web = read_web(tmp_path / "web.graphml")
    assert (web.names, web.n_links) == (("flea", "perch", "perch (2)"), 3)
    assert web.trophic_levels.tolist() == [1, 2, 3]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_graphml_saved_again_in_another_encoding(tmp_path, encoding):
    path = tmp_path / "web.graphml"
    nx.write_graphml(nx.DiGraph([("Diatomée", "Döbel")]), path)
    path.write_text(path.read_text("utf-8"), encoding)
    assert read_web(path).names == ("Diatomée", "Döbel")


def test_broken_graphml(tmp_path):
    (tmp_path / "web.graphml").write_text("<graphml>\n<graph>\n</graphml>")
    with pytest.raises(ValueError, match="not valid GraphML .*line 3"):
        read_web(tmp_path / "web.graphml")


def test_undirected_graph_needs_its_levels():
    graph = nx.Graph([("bee", "sage"), ("thyme", "bee")])
    with pytest.raises(ValueError, match="undirected"):
        read_web(graph)
    nx.set_node_attributes(graph, {"bee": 1, "sage": 0, "thyme": 0}, "bipartite")
    assert read_web(graph).basal.tolist() == [False, True, True]


def test_frames_as_pandas_makes_them():
    rows = pd.DataFrame({"prey": ["a", "a", "b"], "predator": ["b", "c", "c"], "weight": [1, 2, 3]})
    expected = read_web(rows)
    assert expected.weights.tolist() == [[0, 0, 0], [1, 0, 0], [2, 3, 0]]
    for frame in (
        rows.set_axis([7, 3, 5]),
        rows.set_index(["prey", "predator"]),
        rows.set_index("prey"),
        rows.pivot(index="prey", columns="predator", values="weight"),
        rows.pivot(index="predator", columns="prey", values="weight"),
        pd.read_csv(io.StringIO(expected.to_frame().to_csv())),
    ):
        web = read_web(frame)
        order = np.argsort(web.names)
        np.testing.assert_array_equal(web.weights[np.ix_(order, order)], expected.weights)


def test_array_that_is_not_square_is_two_level():
    for source in (np.array([[1, 2], [3, 1], [2, 2]]), pd.DataFrame([[1, 0], [3, 1], [0, 2]])):
        assert read_web(source).basal.tolist() == [True] * 3 + [False] * 2
    assert read_web(np.eye(2), layout="two-level").n_species == 4


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (None, "takes a path"),
        ([1, 2], "takes a path"),
        ([[0, -1], [0, 0]], "row 0, column 1"),
        (nx.DiGraph(), "no links"),
        (pd.DataFrame(), "no data"),
        (nx.DiGraph([(1, 2, {"weight": "heavy"})]), "edge 1 → 2 has 'heavy'"),
        (sparse.eye_array(10**5), "limit of 5,000"),
    ],
)
def test_refusals(source, message):
    with pytest.raises(ValueError, match=message):
        read_web(source)
