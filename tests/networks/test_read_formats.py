"""The same pond in every format, collections of webs, and files that are damaged at random."""

import bz2
import gzip
import io
import lzma
import traceback
import zipfile
from pathlib import Path

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import rdata
from scipy import sparse
from scipy.io import mmwrite, savemat

from metaweb_utils import Landscape, read_web, read_webs
from networks.reading import POND, links, saved

HERE = Path(__file__).parent
GRAPH = nx.DiGraph(sorted(POND))
FRAME = pd.DataFrame(sorted(POND), columns=["resource", "consumer"], dtype=object)
VERTICES = '*Vertices 4\n1 "alga"\n2 snail 0.1 0.2\n3 "flea"\n4 "fish" ic Red\n'
ARCS = "*Arcs\n1 2\n1 3 2.5 c Blue\n2 4 c Red\n3 4 1\n"
SCOR = (
    "A pond; mg C\n  4  3\nalga\nsnail\nflea\nfish\n  1 .2E+02\n -1 0.\n  1 5.\n -1\n -1\n"
    "  4 1.\n -1\n  1  2 .1D+01\n  1  3 2.\n  2  4 .5\n  3  4 .5\n -1 -1\n"
)
TEXTS = {
    "Pajek": VERTICES + ARCS,
    "Pajek from networkx": "\n".join(nx.generate_pajek(GRAPH)),
    "Pajek lists": VERTICES + "*Arcslist\n1 2 3\n2 4\n3 4\n*Edges\n",
    "Pajek matrix": VERTICES + "*Matrix\n0 1 1 0\n0 0 0 1\n0 0 0 1\n0 0 0 0\n",
    "Pajek project": "% flows\n*partition ECO\n*vertices 6\n1\n1\n1\n1\n3\n5\n*network Pond\n"
    + VERTICES.replace("s 4", "s 6")
    + f'5 "Input"\n6 "Respiration"\n{ARCS}5 1 9\n4 6 1\n*vector masses\n*vertices 6\n1.5\n',
    "SCOR": SCOR,
    "GML": 'Creator "us"\n' + "\n".join(nx.generate_gml(GRAPH)),
    "GML with a repeat": "\n".join(nx.generate_gml(GRAPH))[:-1]
    + "edge [source 0 target 1 value 1e-3]]",
    "GraphML": "\n".join(nx.generate_graphml(GRAPH)),
    "CSV": FRAME.to_csv(index=False),
}


@pytest.mark.parametrize("name", TEXTS)
def test_text_formats_however_they_are_saved(tmp_path, name):
    text = TEXTS[name]
    packed = [method.compress(text.encode()) for method in (gzip, bz2, lzma)]
    for content in (text, text.replace("\n", "\r\n").encode("utf-16"), *packed):
        web = read_web(saved(tmp_path, content, "web.dat"))
        assert (links(web), web.n_species) == (POND, 4)
    assert "algé" in read_web(saved(tmp_path, text.replace("alga", "algé").encode("cp1252"))).names


def test_pajek_keeps_namesakes_weights_and_modes(tmp_path):
    web = read_web(saved(tmp_path, TEXTS["Pajek"].replace("flea", "snail")))
    assert web.names == ("alga", "snail", "snail (2)", "fish") and web.weights[2, 0] == 2.5
    modes = saved(tmp_path, '*Vertices 3 2\n1 "sage"\n2 "mint"\n3 "bee"\n*Edges\n3 1\n2 3\n')
    assert links(read_web(modes)) == {("sage", "bee"), ("mint", "bee")}
    assert Landscape.from_file(modes).n_links == 2


def test_an_edge_that_is_listed_both_ways_is_a_repeat(tmp_path):
    path = saved(tmp_path, "*Vertices 2 1\n*Edges\n1 2 3\n2 1 1\n")
    assert read_web(path).weights[1, 0] == 2
    assert Landscape.from_file(path, values="weights").weights.tolist() == [[0, 1], [1, 0]]


def test_scor_columns_that_touch(tmp_path):
    names = "".join(f"taxon {i}\n" for i in range(101))
    path = saved(tmp_path, f"Bay\n101100\n{names}" + " -1\n" * 4 + "  1100 .5\n100101 2.\n -1\n")
    assert links(read_web(path)) == {("taxon 0", "taxon 99"), ("taxon 99", "taxon 100")}


@pytest.mark.parametrize("kind", [np.array, sparse.coo_array])
def test_matrix_market(tmp_path, kind):
    matrix = np.triu(np.arange(9).reshape(3, 3) / 2)
    mmwrite(tmp_path / "web.mtx", kind(matrix))
    assert (read_web(tmp_path / "web.mtx").to_array() == matrix).all()


def test_old_excel():
    assert links(read_web(HERE / "pond.xls", sheet="Pond")) == POND
    assert Landscape.from_file(HERE / "pond.xls", 5).n_links == 2


def test_r_data(tmp_path):
    nodes = pd.DataFrame(
        {"node": ["alga", "snail", "flea", "fish", "moss"], "M": np.arange(1.0, 6)}
    )
    community = {
        "nodes": nodes.astype({"node": object}),
        "properties": {"title": "Pond"},
        "trophic.links": FRAME,
    }
    names = {"name": np.array(["alga", "snail", "flea", "fish"])}
    ends = [np.array([0.0, 0, 1, 2]), np.array([1.0, 2, 3, 3])]
    igraph = [4.0, True, *ends, None, None, None, None, [1.0, [], names, []], None]
    matrix = np.triu(np.ones((3, 3)), 1)
    path = tmp_path / "webs.RData"
    rdata.write_rda(path, {"all": {"May": community}, "g": igraph, "d": FRAME, "m": matrix, "n": 1})
    webs = read_webs(path)
    assert list(webs) == ["May", "g", "d", "m"]
    assert all(links(webs[name]) == POND for name in ("May", "g", "d"))
    assert webs["May"].body_masses[webs["May"].select("moss")] == 5
    assert (webs["m"].to_array() == matrix).all()
    with pytest.raises(ValueError, match="May, g, d, m; choose one with name="):
        read_web(path)
    assert read_web(path, name="g") == webs["g"]
    rdata.write_rds(tmp_path / "web.rds", FRAME)
    assert links(read_web(tmp_path / "web.rds")) == POND


def test_r_matrix_with_names(tmp_path):
    def strings(*words):
        return " ".join(f"262153 {len(word)} {word}" for word in words)

    # R's serialisation as text: the cells by column, then the attributes dim and dimnames.
    words = (
        f"A 2 262146 131840 526 9 1 0 0 1 0 0 0 1 1 1026 1 {strings('dim')} 13 2 3 3 "
        f"1026 1 {strings('dimnames')} 19 2 16 3 {strings('alga', 'snail', 'flea')} "
        f"16 3 {strings('snail', 'flea', 'fish')} 254 "
    )
    assert links(read_web(saved(tmp_path, words.replace(" ", "\n")))) == POND


def test_a_folder_of_webs(tmp_path):
    (tmp_path / "Tarn").mkdir()
    for name, text in {
        "pond.net": TEXTS["Pajek"],
        "pond.scor": SCOR,
        "two.paj": f"*Network May\n{VERTICES}{ARCS}*Network June\n{VERTICES}{ARCS}",
        "many.csv": "web,prey,predator\nMoor,hare,fox\nBog,midge,frog\nMoor,vole,fox\n",
        "Tarn/trophic.links.csv": TEXTS["CSV"],
        "Tarn/nodes.csv": "node,M\nalga,1\nsnail,2\nflea,1\nfish,9\n",
        "README.md": "Our webs",
        "broken.csv": "prey,predator\na,\n",
    }.items():
        saved(tmp_path, text, name)
    with pytest.warns(UserWarning, match=r":\nbroken.csv: row 2[^\n]*$"):
        webs = read_webs(tmp_path, flip=False)
    assert set(webs) == {"pond.net", "pond.scor", "May", "June", "Moor", "Bog", "Tarn"}
    assert webs["Moor"].n_links == 2 and webs["Tarn"].body_masses.max() == 9
    with pytest.raises(ValueError, match="no web could be read .*row 2"):
        read_webs(tmp_path / "broken.csv")


def zipped(name, content):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(name, content)
    return buffer.getvalue()


def test_other_formats_are_refused_by_name(tmp_path):
    savemat(matlab := io.BytesIO(), {"web": np.eye(2)})
    np.save(numpy := io.BytesIO(), np.eye(2))
    for name, content in {
        "MATLAB": matlab.getvalue(),
        "NumPy": numpy.getvalue(),
        "JSON": FRAME.to_json(),
        "HTML": FRAME.to_html(),
        "GEXF": "\n".join(nx.generate_gexf(GRAPH)),
        "DOT": "digraph web {\nalga -> snail\n}",
        "UCINET": "dl n=2 format=edgelist1\ndata:\n1 2\n",
        "ZIP": zipped("web.csv", TEXTS["CSV"]),
        "PDF": "%PDF-1.4\n",
    }.items():
        for read in (read_web, Landscape.from_file):
            with pytest.raises(ValueError, match=f"this is .*{name}"):
                read(saved(tmp_path, content))


def test_a_file_that_swells_is_refused(tmp_path):
    for content in (
        101 * gzip.compress(bytes(2**20)),
        zipped("xl/workbook.xml", bytes(101 * 2**20)),
    ):
        with pytest.raises(ValueError, match="unpacks past the limit of 100 MB"):
            read_web(saved(tmp_path, content))


def damaged(data, rng):
    pieces = [b"", b"\n", b",", b" ", b'"', b"-1", b"0", b"9" * 11, b"1e999", b"\xff", b"*", b"NA"]
    for _ in range(rng.integers(1, 4)):
        start = rng.integers(len(data) + 1)
        stop = start + rng.choice([0, 1, 3, 20, 10**4], p=[0.3, 0.3, 0.2, 0.15, 0.05])
        piece = [*pieces, data[rng.integers(len(data) + 1) :][:30]][rng.integers(len(pieces) + 1)]
        data = data[:start] + piece + data[stop:]
    return data


def test_any_bytes_give_a_network_or_a_value_error(tmp_path, rounds=6, seed=1):
    rng, outcomes = np.random.default_rng(seed), set()
    samples = [text.encode() for text in TEXTS.values()]
    samples += [path.read_bytes() for path in sorted((HERE / "awkward").glob("*[!n]"))]
    for data in samples * rounds:
        path = saved(tmp_path, damaged(data, rng))
        for read in (read_web, Landscape.from_file, lambda path: Landscape.from_file(path, 500)):
            try:
                outcomes.add(type(read(path)).__name__)
            except ValueError as error:
                # An error that NumPy raised by accident would not help the user.
                assert "raise " in last_line(error), path.read_bytes()
                outcomes.add("refused")
    assert outcomes == {"FoodWeb", "Landscape", "refused"}


def last_line(error):
    frame = traceback.extract_tb(error.__context__.__traceback__)[-1]
    return frame.line if "metaweb_utils" in frame.filename else ""
