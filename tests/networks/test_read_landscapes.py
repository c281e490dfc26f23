"""Three ponds in a chain, 5 and 4 apart, in every layout."""

import networkx as nx
import numpy as np
import pytest

from metaweb_utils import Landscape
from networks.reading import saved

CHAIN = Landscape.chain(3).links
POINTS = "a,0,0\nb,3,4\nc,3,8\n"
PAIRS = "a,b,5\nb,c,4\na,c,9\n"
LAYOUTS = {
    "UTM": ("plot,UTM_E,UTM_N\n" + POINTS, {}),
    "units in headings": ("Our ponds\n\nname,X (km),Y (km)\n" + POINTS + "Source: us\n", {}),
    "row of units": ("name,x,y\n,km,km\n" + POINTS, {}),
    "write.table with names": ("x,y\n" + POINTS, {}),
    "write.table with both": ("pond,x,y\n1,a,0,0\n2,b,3,4\n3,c,3,8\n", {}),
    "a row for each visit": ("site,x,y\n" + POINTS + POINTS, {}),
    "a row of means": ("site,x,y\n" + POINTS + "Mean,2,4\n", {}),
    "own headings": ("plot,rechts,hoch\n" + POINTS, {"columns": ("rechts", "hoch")}),
    "mapped headings": ("p,r,h\n" + POINTS, {"columns": {"name": "p", "y": "h", "x": "r"}}),
    "pairs": ("site_a,site_b,dist_km\n" + PAIRS, {}),
    "pairs both ways": ("from,to,cost\n" + PAIRS + "b,a,5\na,a,0\n", {}),
    "pairs without headings": (PAIRS, {}),
    "chosen distance": ("i,j,km,far\na,b,9,5\nb,c,9,4\n", {"columns": ("i", "j", "far")}),
    "Circuitscape's list": ("1.0 2.0 5.0\n1.0 3.0 -1\n2.0 3.0 4.0\n", {}),
    "Circuitscape's matrix": ("0 1 2 3\n1 0 5 -1\n2 5 0 4\n3 -1 4 0\n", {}),
    "bare distances": ("0,5,9\n5,0,4\n9,4,0\n", {}),
    "dashes": (",a,b,c\na,-,-,-\nb,5,-,-\nc,9,4,-\n", {}),
    "zeros above": (",a,b,c\na,0,0,0\nb,5,0,0\nc,9,4,0\n", {}),
    "shuffled triangle": (",a,b,c\nc,9,4,0\na,0,,\nb,5,0,\n", {}),
    "R's dist": (",a,b\nb,5,\nc,9,4\n", {}),
    "write.table matrix": ("a,b,c\na,0,5,9\nb,5,0,4\nc,9,4,0\n", {}),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_distances(tmp_path, layout):
    text, options = LAYOUTS[layout]
    landscape = Landscape.from_file(saved(tmp_path, text), 6, **options)
    assert landscape.names in (tuple("abc"), tuple("123"), Landscape.chain(3).names)
    assert (landscape.links == CHAIN).all() and not landscape.is_weighted
    assert landscape.distances[CHAIN].tolist() == [5, 5, 4, 4]
    assert Landscape.decaying(1, distances=landscape).weights[1, 2] == pytest.approx(np.exp(-4))


@pytest.mark.parametrize(
    "text",
    [
        "a,b\nb,c\n",
        "1 2\n2 3\n",
        "from,to,length\na,b,5\nb,c,4\n",
        "from,to,connected\na,b,1\nb,c,1\na,c,0\n",
        "from,to,open\na,b,TRUE\nb,c,TRUE\na,c,FALSE\n",
        "0,1,0\n1,0,1\n0,1,0\n",
        ",a,b,c,Total\na,0,1,0,1\nb,1,0,1,2\nc,0,1,0,1\n",
        "%%MatrixMarket matrix coordinate pattern symmetric\n3 3 2\n2 1\n3 2\n",
        "\n".join(nx.generate_gml(nx.path_graph("abc"))),
    ],
)
def test_links(tmp_path, text):
    assert Landscape.from_file(saved(tmp_path, text)).links.tolist() == CHAIN.tolist()


def test_evenly_spaced_distances_are_not_ids(tmp_path):
    path = saved(tmp_path, "0,1,2,3\n1,0,1,2\n2,1,0,1\n3,2,1,0\n")
    assert Landscape.from_file(path, 1) == Landscape.chain(4)


def test_a_graph_keeps_its_distances(tmp_path):
    graph = nx.Graph([("a", "b", {"distance": 5}), ("b", "c", {"distance": 7})])
    nx.write_graphml(graph, path := tmp_path / "ponds.graphml")
    assert Landscape.from_file(path).distances[1].tolist() == [5, 0, 7]
    assert Landscape.from_file(path, 6).n_links == 1


@pytest.mark.parametrize(
    ("text", "distance", "message"),
    [
        ("site,x,y\n" + POINTS, None, "dispersal distance"),
        ("site,x,y\na,NA,NA\nb,1,1\n", 5, "row 2, column 2"),
        ("site,x,y\na,-,-\nb,1,1\n", 5, "row 2, column 2"),
        ("site,x,y\na,0,0\nb,-9999,-9999\n", 5, "missing coordinate"),
        ("site,lat,lon\na,0,0\nb,1,-999\n", 5, "row 3, column 3"),
        ("site,x,y\na,0,0,7\nb,1,1,8\n", 5, "no heading"),
        ("from,to\n1,2,0.5\n2,3,0.7\n", None, "no heading"),
        ("from,to,far\n" + PAIRS, 5, r"columns=\('from', 'to', 'far'\)"),
        ("from,to,gap\n" + PAIRS, None, "nearly every pair"),
        ("from,to,km\na,b,-\nb,c,4\n", 5, "should be a distance"),
        ("1 2 5\n2 3 4\n", None, "dispersal distance"),
        ("1 0 0\n2 300 400\n3 50 60\n4 1 7\n", 5, "columns="),
        (",a,b,c\na,0,5,NA\nb,5,0,4\nc,NA,4,0\n", 5, "from 'a' to 'c' is missing"),
    ],
)
def test_refusals(tmp_path, text, distance, message):
    with pytest.raises(ValueError, match=message):
        Landscape.from_file(saved(tmp_path, text), distance)
