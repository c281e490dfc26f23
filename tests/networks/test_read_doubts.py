"""Tables that could be misread: each gives the pond, or is refused with the argument that does."""

import ast
import io
import re

import networkx as nx
import numpy as np
import pandas as pd
import pytest

from metaweb_utils import read_web
from networks.reading import POND, links, saved

ROWS = "alga,1,1,0\nsnail,0,0,1\nflea,0,0,1\n"
MATRIX = ",snail,flea,fish\n" + ROWS
GLOBI = "sourceTaxonName,interactionTypeName,targetTaxonName\n"
EATS = "snail,eats,alga\nflea,eats,alga\nfish,eats,snail\nfish,eats,flea\n"
PAIRS = "prey,predator\nalga,snail\nalga,flea\nsnail,fish\nflea,fish\n"


def beside(text, *cells):
    return "".join(f"{a},{b}\n" for a, b in zip(text.splitlines(), cells, strict=True))


READ = {
    "sample sizes": ",snail [n = 3],flea n=12,fish (N=2)\n" + ROWS,
    "sample sizes after R": ",snail..N.3.,flea..N.12.,fish..N.2.\n" + ROWS,
    "guts": ",snail (12 guts),flea (3 guts),fish\n" + ROWS,
    "numbered labels": ",2. snail,3. flea,fish\n" + ROWS,
    "trait column": beside(MATRIX, "Body mass (g)", 0.001, 2, 0.1),
    "trait row": MATRIX + "No. of stomachs,10,25,31\n",
    "trait of words": beside(MATRIX, "habitat", "open", "bed", "open"),
    "trait of truth": beside(MATRIX, "native", "TRUE", "FALSE", "TRUE"),
    "remarks": beside(MATRIX, "Remarks", "", "rare in May", ""),
    "group before name": "guild,taxon,snail,flea,fish\nplant,alga,1,1,0\ngrazer,snail,0,0,1\n"
    "grazer,flea,0,0,1\n",
    "group after name": "taxon,guild,snail,flea,fish\nalga,plant,1,1,0\nsnail,grazer,0,0,1\n"
    "flea,grazer,0,0,1\n",
    "flows": beside(MATRIX, "Respiration", 3, 2, 1) + "Imports,4,0,0,0\n",
    "flows in a list": PAIRS + "Input,alga\nfish,Respiration\nfish,Export\n",
    "Ecopath with names": "No.,Prey,snail,flea,fish\n1,alga,1,1,\n2,snail,,,.5\n3,flea,,,.5\n"
    ",Sum,1,1,1\n",
    "sentences": EATS,
    "sentences with headings": "subject,does,object\n" + EATS,
    "empty import": MATRIX + "Import,,,\n",
    "traces": ",snail,flea,fish\nalga,1,1,0\nsnail,0,0,tr\nflea,0,0,< 1%\n",
    "minus one": MATRIX.replace("flea,0,0,1", "flea,0,0,-1"),
    "verbs both ways": GLOBI + "alga,eatenBy,snail\nflea,eats,alga\nsnail,hostOf,fish\n"
    "fish,endoparasitoidOf,flea\n",
    "verbs under any heading": "source,what,target\n" + EATS.replace("eats", "preys upon"),
    "verbs as ids": "source,id,target\n" + EATS.replace("eats", "RO:0002470"),
    "Gephi's type": beside(
        PAIRS.replace("prey,predator", "Source,Target"), "Type", *["Directed"] * 4
    ),
    "a column of truth": beside(PAIRS, "verified", "TRUE", "FALSE", "TRUE", "FALSE"),
    "presence": beside(PAIRS + "alga,fish\n", "present", *["TRUE"] * 4, "FALSE"),
    "row numbers from 0": pd.read_csv(io.StringIO(PAIRS)).to_csv(),
    "traits with zeros": beside(PAIRS, "depth,prey.length", "0,0", "1,0", "0,2", "2,1"),
}


@pytest.mark.parametrize("case", READ)
def test_read_without_arguments(tmp_path, case):
    web = read_web(saved(tmp_path, READ[case]))
    pond = {(eaten, eater.split()[0].split(".")[0]) for eaten, eater in links(web)}
    assert (pond, web.n_species) == (POND, 4)


DOUBTS = {
    "unknown trait": (beside(MATRIX, "girth", 0.5, 12.5, 3.1), "column 'girth'", {"skip": "girth"}),
    "unknown counts": (MATRIX + "guts,10,25,31\n", "row 'guts'", {"skip": ["guts"]}),
    "trait beside diets": (
        ",snail,flea,fish,TL\nalga,1,1,0,1.1\nsnail,0,0,0.4,2\nflea,0,0,0.6,2.2\n",
        "column 'TL'",
        {"skip": "TL"},
    ),
    "plurals": (
        ",snails,fleas,fish,ox\n" + ROWS.replace("\n", ",0\n"),
        "nearly match",
        {"match": "similar", "skip": "ox"},
    ),
    "prefixes": (",C_snail,C_flea,fish\n" + ROWS, "nearly match", {"match": "similar"}),
    "numbered consumers": (
        ",1,2,3\nfish,0,0,0\nsnail,.5,0,0\nflea,.5,0,0\nalga,0,1,1\n",
        "only numbered",
        {"match": "position"},
    ),
    "unknown type": (
        beside(
            PAIRS.replace("prey,predator", "from,to") + "ox,fish\n", "type", *["diet"] * 4, "odd"
        ),
        "'odd'",
        {"skip": "odd"},
    ),
    "question mark": (MATRIX.replace("flea,0,0,1", "flea,0,0,?"), "keep=", {"keep": "?"}),
    "signed": (
        ",alga,snail,flea,fish\nalga,0,-1,-1,0\nsnail,1,0,0,-1\nflea,1,0,0,-1\nfish,0,1,1,0\n",
        "signed matrix",
        {"skip": "negative", "flip": True},
    ),
    "Jacobian": (
        ",alga,snail,flea,fish\nalga,-1,-2,-2,0\nsnail,1,0,0,-.5\nflea,1,0,0,-1\nfish,0,1,1,0\n",
        "signed matrix",
        {"skip": "negative", "flip": True},
    ),
    "not feeding": (GLOBI + EATS + "fish,adjacentTo,alga\n", "adjacentTo", {"skip": "adjacentTo"}),
    "unknown verb": (GLOBI + EATS.replace("eats", "nibbles"), "nibbles", {"flip": True}),
    "one unknown verb": (GLOBI + EATS + "fish,chase,ox\n", "'chase'", {"skip": "chase"}),
    "zeros": (
        beside(PAIRS + "alga,fish\n", "place,seen", "a,1", "a,3", "b,2", "b,1", "b,0"),
        "column 'seen'",
        {"columns": ("prey", "predator", "seen")},
    ),
}


@pytest.mark.parametrize("case", DOUBTS)
def test_doubt_is_refused_and_settled(tmp_path, case):
    text, message, remedy = DOUBTS[case]
    path = saved(tmp_path, text)
    with pytest.raises(ValueError, match=message) as refusal:
        read_web(path)
    assert any(f"{argument}=" in str(refusal.value) for argument in remedy)
    web = read_web(path, **remedy)
    assert (links(web), web.n_species) == (POND, 4)


def test_a_suggested_argument_can_be_pasted(tmp_path):
    path = saved(tmp_path, GLOBI + EATS + "fish,livesNear,ox\nox,vectorOf,flea\n")
    with pytest.raises(ValueError) as refusal:
        read_web(path)
    skip = ast.literal_eval(re.search(r"skip=(\[.*?\])", str(refusal.value))[1])
    assert links(read_web(path, skip=skip)) == POND
    with pytest.raises(ValueError, match="skip= names 'livesFar'"):
        read_web(path, skip=[*skip, "livesFar"])


def test_a_heading_that_recurs_may_be_a_species(tmp_path):
    path = saved(tmp_path, "plant,herbivore\nherbivore,fox\nfox,eagle\n")
    with pytest.raises(ValueError, match="'herbivore' in row 1 looks like a heading"):
        read_web(path)
    assert read_web(path, keep="herbivore").n_links == 3
    assert read_web(path, columns=("plant", "herbivore")).n_links == 2
    later = saved(tmp_path, "soil,plant\nplant,herbivore\nplant,slug\n")
    assert read_web(later).n_links == 3


def test_what_only_looks_odd_stays(tmp_path):
    diet = ",snail,fish\nMicrobial biomass,0.5,0\nImport,0.5,0\nsnail,0,1\n"
    assert read_web(saved(tmp_path, diet)).n_species == 4
    visits = ",bee,moth,fly\nsage,3,1,0\nthyme,2,0,1\nmint,4,1,1\n"
    assert read_web(saved(tmp_path, visits)).n_species == 6
    series = ",sp D,sp E,midge B\nsp A,1,0,1\nsp B,0,1,0\nmidge A,1,1,0\nsp C,1,0,0\n"
    assert read_web(saved(tmp_path, series)).n_species == 7
    assert "Biomass" in read_web(saved(tmp_path, MATRIX + "Biomass,1,0,0\n"), keep="Biomass").names


def test_repeated_labels_pair_up_in_order(tmp_path):
    web = read_web(
        saved(tmp_path, ",midge,midge,fish\nalga,1,1,0\nmoss,1,0,0\nmidge,0,0,1\nmidge,1,0,0\n")
    )
    assert web.n_species == 5
    assert {("midge", "fish"), ("midge (2)", "midge"), ("alga", "midge (2)")} <= links(web)


def test_records_are_not_a_matrix(tmp_path):
    for text in (
        "plant,plot,visits\n" + "".join(f"{p},{i},3\n" for i in (1, 2, 3) for p in "ab"),
        "i,j,w,t\n" + "".join(f"{i},{i + 1},1,7\n" for i in range(1, 12)),
        "species,biomass,length\nalga,2,3\nsnail,4,5\n",
    ):
        with pytest.raises(ValueError, match="columns=|holds no web"):
            read_web(saved(tmp_path, text))


def test_a_trace_has_no_weight(tmp_path):
    web = read_web(saved(tmp_path, READ["traces"]))
    assert np.isnan(web.weights[web.eats]).sum() == 2


def test_verbs_on_the_edges_of_a_graph():
    graph = nx.DiGraph([(b, a, {"interaction": "eats"}) for a, b in POND])
    assert links(read_web(graph)) == POND
    graph.add_edge("fish", "alga", interaction="interactsWith")
    with pytest.raises(ValueError, match="'fish' → 'alga': 'interactsWith'"):
        read_web(graph)
    assert links(read_web(graph, skip="interactsWith")) == POND


@pytest.mark.parametrize(
    ("forwards", "backwards"),
    [
        ("preysOn", "preyedUponBy"),
        ("hasHost", "hostOf"),
        ("pathogenOf", "hasPathogen"),
        ("ectoParasitoid", "hasEctoparasitoid"),
        ("kleptoparasiteOf", "hasKleptoparasite"),
        ("hyperparasitoidOf", "hasHyperparasitoid"),
        ("kills", "killedBy"),
        ("pollinates", "pollinatedBy"),
        ("visitsFlowersOf", "flowersVisitedBy"),
        ("dispersalVectorOf", "hasDispersalVector"),
    ],
)
def test_globi_verbs_and_their_inverses(tmp_path, forwards, backwards):
    path = saved(tmp_path, f"{GLOBI}b,{forwards},a\na,{backwards},c\n")
    web = read_web(path)
    assert links(web) == {("a", "b"), ("a", "c")}
    assert bool(web.mutualists) == forwards.startswith(("poll", "visit", "disp"))
    with pytest.raises(ValueError, match="points the other way"):
        read_web(path, flip=True)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("snail,flea,fish,prey name\n1,1,0,alga\n0,0,1,snail\n0,0,1,flea\n", "'alga' is not a"),
        (beside(PAIRS, "site,n", "a,0", "a,2", "b,some", "b,1"), "'some' is not a number"),
        ("a made up pond food\n4 4 4\n1 2 5\n2 3 1\n1 4 2\n4 3 1\n", "more labels than"),
    ],
)
def test_no_column_is_dropped_to_make_a_table_fit(tmp_path, text, message):
    with pytest.raises(ValueError, match=message):
        read_web(saved(tmp_path, text))


def test_numbers_before_names_label_the_columns(tmp_path):
    web = read_web(saved(tmp_path, "Prey,1,2\n1 pike,,\n2 roach,1,\n3 alga,,1\n"))
    assert links(web) == {("2 roach", "1 pike"), ("3 alga", "2 roach")}


def test_counts_that_dwarf_the_visits_are_in_doubt(tmp_path):
    path = saved(tmp_path, ",Blooms,bee,fly\nsage,150,8,0\nmint,60,0,3\npink,30,3,1\nrose,44,2,2\n")
    with pytest.raises(ValueError, match="column 'Blooms'"):
        read_web(path)
    assert read_web(path, skip="Blooms").n_species == 6
