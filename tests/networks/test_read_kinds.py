"""Ordinary files that are easily misread. Each is read rightly, or its advice leads there."""

from types import SimpleNamespace

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import rdata
from scipy import sparse

from metaweb_utils import read_web, read_webs
from metaweb_utils.read.formats import _matrix
from networks.reading import POND, advised, links, saved

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
GRAZERS = "snail,alga\nflea,alga\n"
PAIRS = "alga,snail\nalga,flea\nsnail,fish\nflea,fish\n"
ROWS = "alga,1,1,0\nsnail,0,0,1\nflea,0,0,1\n"
PAJEK = '*Vertices 4\n1 "alga"\n2 "snail"\n3 "flea"\n4 "fish"\n'

READ = {
    **{
        heading: f"{heading}\n{GRAZERS}fish,snail\nfish,flea\n"
        for heading in ("Species,Eats", "Animal,Food", "Organism,Feeds on", "Species,Prey")
    },
    "eaten by": "Species,Eaten by\n" + PAIRS,
    "both": "Species,Eats,Eaten by\nsnail,alga,fish\nflea,alga,fish\nalga,,snail\n",
    "prey and predators": "Animal,Prey,Predators\nsnail,alga,fish\nflea,alga,fish\nalga,-,snail\n",
    **{
        f"{word!r} for no food": f"Species,Eats\nalga,{word}\n{GRAZERS}fish,snail\nfish,flea\n"
        for word in ("", "-", "none", "Nothing", "none (producer)")
    },
    "none as prey": f"predator,prey\nalga,None\n{GRAZERS}fish,snail\nfish,flea\n",
    **{
        f"{mark!r} in a cell": f'Predator,Prey\n{GRAZERS}fish,"snail{mark}flea"\n'
        for mark in ("; ", ";", "|", ", ", " / ", " and ", " & ", "\n")
    },
    "predators in a cell": 'Prey,Predators\nalga,"snail; flea"\nsnail,fish\nflea,fish\n',
    **{
        heading: f"{heading}\n{GRAZERS}fish,snail,flea\n"
        for heading in (
            *("Predator,Prey 1,Prey 2", "predator,prey,prey", "Predator,Prey,Other prey"),
            *(
                "Species,Food 1,Food 2",
                "Predator,Prey,Also eats",
                "Predator,Prey species,Prey species 2",
                "consumer,resource_a,resource_b",
            ),
        )
    },
    "predators in columns": "Prey,Predator 1,Predator 2\nalga,snail,flea\nsnail,fish\nflea,fish\n",
    "row remarks": ",snail (N=3),flea (N=9),fish\nalga,1,1,0\nsnail (G),0,0,1\nflea [F],0,0,1\n",
    "column remarks": ",snail (G),flea (F),fish\nalga,1,1,0\nsnail n=3,0,0,1\nflea n=9,0,0,1\n",
    "flows from column to row": ",Input,alga,snail,flea\nalga,9,0,0,0\nsnail,0,2,0,0\n"
    "flea,0,3,0,0\nfish,0,0,1,1\nRespiration,0,4,1,2\n",
    "backward flows": f"from,to\n{GRAZERS}fish,snail\nfish,flea\nalga,Inflow\nExport,fish\n",
    "stray separators": ",snail,flea,fish,\n" + ROWS.replace("\n", ",\n"),
    "two kinds of feeding": PAJEK
    + '*Arcs :1 "grazing"\n1 2\n1 3\n*Arcs :2 "predation"\n2 4\n3 4\n',
}


@pytest.mark.parametrize("case", READ)
def test_read_without_arguments(tmp_path, case):
    web = read_web(saved(tmp_path, READ[case]))
    assert (links(web), web.n_species) == (POND, 4)


INDIVIDUALS = "snail,1,0,0\nsnail,2,0,0\nflea,1,0,0\nflea,1,0,0\nfish,0,1,0\nfish,0,0,3\n"
ADVICE = {
    "several in a cell": (f"Predator,Prey\n{GRAZERS}fish,snail\nfish,snail; flea\n", "layout='d"),
    "foods without headings": (f"Predator,Prey\n{GRAZERS}fish,snail,flea\n", "layout='diets'"),
    "no headings at all": ("fish,snail,flea\n" + GRAZERS, "layout='diets'"),
    "no prey": (f"Predator,Prey\nalga,\n{GRAZERS}fish,snail\nfish,flea\n", "layout='diets'"),
    "individuals": ("Predator,alga,snail,flea\n" + INDIVIDUALS, "match='merge'"),
    "individuals with ids": (
        "Gut,Predator,alga,snail,flea\n"
        + "".join(f"g{i},{row}\n" for i, row in enumerate(INDIVIDUALS.split())),
        "match='merge'",
    ),
    "relations": (
        PAJEK + '*Arcs :1 "diet"\n1 2\n1 3\n2 4\n3 4\n*Arcs :2 "shade"\n2 3\n',
        "skip=['s",
    ),
    "unnamed relations": (PAJEK + "*Arcs\n1: 1 2\n1: 1 3\n2: 2 4\n2: 3 4\n", "keep=['rel"),
    "competition": (
        "from,to,type\n" + PAIRS.replace("\n", ",diet\n") + "flea,snail,competes\n",
        "skip=['competes']",
    ),
    "vague verbs": ("from,to,type\n" + PAIRS.replace("\n", ",interactsWith\n"), "keep=['inter"),
    "first link unlike the rest": ("moss,ox\n" + PAIRS, "layout='links'"),
}


@pytest.mark.parametrize("case", ADVICE)
def test_the_advice_of_a_refusal_gives_the_pond(tmp_path, case):
    path = saved(tmp_path, ADVICE[case][0])
    with pytest.raises(ValueError) as refusal:
        read_web(path)
    web = read_web(path, **advised(refusal.value, ADVICE[case][1]))
    assert links(web) - {("moss", "ox")} == POND


@pytest.mark.parametrize(
    ("text", "advice", "counts"),
    [
        ("1,2\n3,1\n2,4\n", "layout='matrix'", (5, 6)),
        ("family,name,bee,fly\nmints,sage,1,0\nmints,thyme,2,1\n", "layout='matrix'", (4, 3)),
        (",a,b\na,0,-2\nb,1,0\n", "keep=['negative']", (2, 2)),
        (",1,2\nalga,.5,1\nmoss,.5,0\nfern,0,0\n", "layout='two-level'", (5, 3)),
        (",1,2,3\n1,0,1,1\n2,0,0,1\n", "match='name'", (3, 3)),
        (",a,b,x\na,0,1,1\nb,0,0,1\nc,0,0,0\n", "match='position'", (3, 3)),
        (",snails,fleas,fish\n" + ROWS, "match='name'", (6, 4)),
        (",a,b,girth\nx,1,0,0.5\ny,1,0,1.5\nz,0,1,2.5\n", "keep=['girth']", (6, 6)),
        ("prey,predator,site,seen\na,b,x,0\nb,c,y,1\n", "skip=['seen']", (3, 2)),
    ],
)
def test_the_other_advice_of_a_refusal_works_too(tmp_path, text, advice, counts):
    with pytest.raises(ValueError) as refusal:
        read_web(path := saved(tmp_path, text))
    web = read_web(path, **advised(refusal.value, advice))
    assert (web.n_species, web.n_links) == counts


@pytest.mark.parametrize(
    ("text", "arguments", "warning"),
    [
        (
            "Predator,Prey 1,Prey 2\nfish,snail,flea\n",
            {"columns": ("Prey 1", "Predator")},
            "left out: Prey 2",
        ),
        ("Predator,alga,snail,flea\n" + INDIVIDUALS, {"layout": "matrix"}, "match='merge'"),
        ("predator,prey\nalga,NA\nsnail,alga\n", {}, r"skip=\['NA'\]"),
        (f'predator,prey\n{GRAZERS}fish,alga\nfish,"snail, flea"\n', {}, "may be several"),
        (",snail (adult),fish,ox\nalga,1,0,1\nsnail (young),0,1,0\n", {}, "match='similar'"),
        (",snail [10],fish,ox\nalga,1,0,1\nsnail (G),0,1,0\n", {}, "match='similar'"),
        ("from,to\n1,1\n1,2\n2,3\n", {}, "two-level links"),
        (",snail,flea,fish\n" + ROWS + "Respiration,1,1,1\n", {}, "upside down"),
    ],
)
def test_what_may_be_lost_gives_a_warning(tmp_path, text, arguments, warning):
    with pytest.warns(UserWarning, match=warning) as caught:
        web = read_web(saved(tmp_path, text), **arguments)
    assert caught[0].filename == __file__
    assert any(note in str(caught[0].message) for note in web.notes)


def test_names_with_commas_stay_whole(tmp_path):
    text = 'predator,prey\npike,"cod, young"\npike,"eel (a; b)"\n"cod, young",rays and skates\n'
    assert read_web(saved(tmp_path, text)).n_species == 4
    path = saved(tmp_path, READ["', ' in a cell"])
    assert "snail, flea" in read_web(path, layout="links").names
    assert "none" in read_web(saved(tmp_path, READ["'none' for no food"]), keep="none").names


@pytest.mark.parametrize(
    ("heading", "advice"),
    [
        ("plant,pollinator\n", None),
        ("Flower ID,Insect ID\n", None),
        ("host,parasitoid\n", "layout='two-level links'"),
        ("", "layout='two-level links'"),
    ],
)
def test_guilds_that_are_each_numbered_from_one(tmp_path, heading, advice):
    path, arguments = saved(tmp_path, heading + "1,2\n1,3\n2,1\n2,2\n3,5\n"), {}
    if advice:
        with pytest.raises(ValueError) as refusal:
            read_web(path)
        arguments = advised(refusal.value, advice)
    web = read_web(path, **arguments)
    assert (web.n_species, web.n_links, web.is_two_level) == (7, 5, True)
    assert read_web(path, layout="links", match="name").n_species == 4


@pytest.mark.parametrize(
    "text",
    [
        ",Bombus,,Apis\n,niger,flavus,dorsata\nSalvia alba,1,0,2\nErica rubra,0,1,1\n",
        ",,Bombus,Bombus,Apis\nGenus,Species,niger,flavus,dorsata\nSalvia,alba,1,0,2\n"
        "Erica,rubra,0,1,1\n",
        "Genus,Species,Bombus niger,Bombus flavus,Apis dorsata\nSalvia,alba,1,0,2\n"
        "Erica,rubra,0,1,1\n",
        ",,plant_ge,Salvia,Erica\n,,plant_sp,alba,rubra\npol_ge,pol_sp,no,1,2\n"
        "Bombus,niger,1,1,0\nBombus,flavus,2,0,1\nApis,dorsata,3,2,1\n",
    ],
)
def test_genus_and_species(tmp_path, text):
    assert links(read_web(saved(tmp_path, text))) == {
        *(("Salvia alba", bee) for bee in ("Bombus niger", "Apis dorsata")),
        *(("Erica rubra", bee) for bee in ("Bombus flavus", "Apis dorsata")),
    }


def test_crosses_under_numbered_headings_are_a_matrix(tmp_path):
    web = read_web(saved(tmp_path, "plant,insect 1,insect 2\nsage,x,\nmint,x,x\n"))
    assert links(web) == {("sage", "insect 1"), ("mint", "insect 1"), ("mint", "insect 2")}


def test_numbered_names_are_no_headings(tmp_path):
    assert read_web(saved(tmp_path, "prey1,predator1\nprey2,predator1\n")).n_links == 2


@pytest.mark.parametrize("cells", ["1,2,3", ",1,2"])
def test_visits_that_happen_to_count_up_are_kept(tmp_path, cells):
    text = f",Bombus,Bombus,Apis\n,niger,flavus,dorsata\nsage,{cells}\nmint,1,,\n"
    web = read_web(saved(tmp_path, text))
    assert web.n_species == 5 and ("sage", "Apis dorsata") in links(web)


def test_groups_above_names_are_no_genera(tmp_path):
    text = ",Grazer,Grazer,Hunter\n,snail,flea,fish\n" + ROWS
    assert links(read_web(saved(tmp_path, text))) == POND


@pytest.mark.parametrize("cells", ["0,1,1\n0,0,1\n0,0,0\n", ",1,1\n,,1\n,,\n"])
def test_a_separator_at_the_end_of_each_line(tmp_path, cells):
    web = read_web(saved(tmp_path, cells.replace("\n", ",\n")))
    assert web.to_array().tolist() == [[0, 1, 1], [0, 0, 1], [0, 0, 0]]


def test_like_names_are_pointed_out_in_any_source():
    pairs = [("alga", "PERCH"), ("alga", "perch.")]
    for source in (nx.DiGraph(pairs), pd.DataFrame(pairs, columns=["prey", "predator"])):
        assert "like names: PERCH, perch." in read_web(source).summary()


def test_tables_about_a_webs_species_are_no_webs(tmp_path):
    def frame(rows, columns):
        return pd.DataFrame(
            np.eye(len(rows), len(columns), 1) + np.eye(len(rows), len(columns), 2), rows, columns
        )

    species = ["alga", "snail", "fish"]
    with pd.ExcelWriter(path := tmp_path / "lake.xlsx") as book:
        frame(species, species).to_excel(book, sheet_name="diet")
        frame(species, ["trawl", "seine"]).to_excel(book, sheet_name="catch")
        frame(["sage", "mint"], ["bee", "moth", "fly"]).to_excel(book, sheet_name="visits")
    with pytest.warns(UserWarning, match="catch: it seems to be some other table"):
        assert list(read_webs(path)) == ["diet", "visits"]
    assert read_web(path, sheet="catch").n_links == 1


def test_years_are_no_species(tmp_path):
    path = saved(tmp_path, ",young,old\n2001,3,1\n2002,4,2\n2003,1,1\n")
    with pytest.raises(ValueError, match="years") as refusal:
        read_web(path)
    assert read_web(path, **advised(refusal.value, "layout=")).n_species == 5


def test_every_class_of_the_matrix_package():
    """The slots are filled by SciPy, or written out column by column as R documents them."""
    upper = np.array([[1.0, 2, 3], [0, 4, 5], [0, 0, 6]])
    both = upper + np.triu(upper, 1).T
    csc, csr, coo = sparse.csc_array(upper), sparse.csr_array(upper), sparse.coo_array(upper)
    by_column = {"i": csc.indices, "p": csc.indptr}
    for slots, expected in [
        (by_column | {"x": csc.data}, upper),
        (by_column, upper > 0),
        (by_column | {"x": csc.data, "uplo": ["U"]}, both),
        ({"j": csr.indices, "p": csr.indptr, "x": csr.data}, upper),
        ({"i": coo.row, "j": coo.col, "x": coo.data}, upper),
        ({"x": upper.ravel("F")}, upper),
        ({"x": both.ravel(), "uplo": ["L"], "diag": ["N"]}, upper.T),
        ({"x": both.ravel(), "uplo": ["U"], "diag": ["U"]}, np.triu(upper, 1) + np.eye(3)),
        ({"x": [1, 2, 4, 3, 5, 6], "uplo": ["U"], "diag": ["N"]}, upper),
        ({"x": [1, 2, 3, 4, 5, 6], "uplo": ["L"]}, both),
        ({"x": [1, 4, 6], "diag": ["N"]}, np.diag([1, 4, 6])),
    ]:
        value = SimpleNamespace(Dim=np.array([3, 3]), Dimnames=[None, None], **slots)
        np.testing.assert_array_equal(_matrix(value), expected, err_msg=str(slots))


def test_statnet_with_two_modes_a_weight_and_a_deleted_edge(tmp_path):
    edges = [{"inl": 3, "outl": u, "atl": {"na": False, "flow": 2.5 * u}} for u in (1, 2)]
    nodes = [{"vertex.names": name} for name in ("sage", "mint", "bee")]
    network = {"mel": [None, *edges], "gal": {"directed": False, "bipartite": 2}, "val": nodes}
    rdata.write_rds(path := tmp_path / "meadow.rds", network)
    web = read_web(path)
    assert web.names == ("sage", "mint", "bee") and web.weights[2].tolist() == [2.5, 5, 0]


def test_no_refusal_shows_a_python_error(tmp_path):
    rdata.write_rds(path := tmp_path / "odd.rds", {"mel": 1, "gal": 2, "val": 3})
    with pytest.raises(ValueError, match="R data file cannot be read; export it again$"):
        read_web(path)


@pytest.mark.parametrize(
    "names",
    ["camarão,cação", "Äsche,Flußbarsch", "Darwin’s finch,hawk", "Ørsted,mört", "ñu,león"],
)
def test_western_names_from_windows(tmp_path, names):
    web = read_web(saved(tmp_path, f"prey,predator\n{names}\n".encode("cp1252")))
    assert ",".join(web.names) == names and "read as cp1252" in web.summary()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le"])
def test_a_table_of_ticks(tmp_path, encoding):
    text = ",snail,flea,fish\n" + ROWS.replace("1", "✓").replace("0", "–")
    assert links(read_web(saved(tmp_path, text.encode(encoding)))) == POND


def test_a_table_of_crosses_from_windows(tmp_path):
    text = ",snail,flea,fish\n" + ROWS.replace("1", "×").replace("0", "–")
    assert links(read_web(saved(tmp_path, text.encode("cp1252")))) == POND


def test_a_stray_zero_byte_does_not_make_utf_16(tmp_path):
    with pytest.raises(ValueError, match="not a text file"):
        read_web(saved(tmp_path, "prey,predator\n" + 4 * PAIRS + "moss\0,oxen\n "))


def test_webs_in_one_list_share_its_layout(tmp_path):
    text = "Animal,Prey,Predators,web\nsnail,alga,fish,May\nflea,alga,fish,May\nalga,-,snail,June\n"
    webs = read_webs(path := saved(tmp_path, text))
    assert links(webs["May"]) == POND and webs["June"] == read_web(path, name="June")


@pytest.mark.parametrize(
    ("text", "headings"),
    [
        ("Predator,Prey\n" + GRAZERS, ("Prey", "Predator")),
        ("prey / predator,snail,flea,fish\n" + ROWS, ("prey / predator",)),
        (",snail,flea,fish\n" + ROWS, ()),
        ("from,to\n" + PAIRS, ()),
    ],
)
def test_a_web_keeps_the_headings_that_name_its_roles(tmp_path, text, headings):
    web = read_web(saved(tmp_path, text))
    assert web.headings == web.with_basal("snail").headings == headings
