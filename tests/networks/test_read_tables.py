"""One small file for each quirk. Most hold the same pond, which is written out once here."""

import numpy as np
import openpyxl
import pandas as pd
import pytest

from metaweb_utils import read_web
from networks.reading import POND, links, saved

LINKS = "alga,snail\nalga,flea\nsnail,fish\nflea,fish\n"
TURNED = "snail,alga\nflea,alga\nfish,snail\nfish,flea\n"
HEAD = ",alga,snail,flea,fish\n"
BODY = "alga,0,1,1,0\nsnail,0,0,0,1\nflea,0,0,0,1\nfish,0,0,0,0\n"
BARE = "0,1,1,0\n0,0,0,1\n0,0,0,1\n0,0,0,0\n"


def weight(web, resource, consumer):
    return web.weights[web.names.index(consumer), web.names.index(resource)]


def each_row(text, before="", after=""):
    return "".join(f"{before}{line}{after}\n" for line in text.splitlines())


def numbered(text):
    return "".join(f"{n},{line}\n" for n, line in enumerate(text.splitlines(), 1))


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        return read_web(saved(tmp_path, content), **options)

    return read


PONDS = {
    "resource, consumer": "resource,consumer\n" + LINKS,
    "consumer first": "Predator,PREY\n" + TURNED,
    "from, to": "from,to\n" + LINKS,
    "target, source": "Target,Source\n" + TURNED,
    "longer headings": "Prey species,predator_name\n" + LINKS,
    "roles beat from and to": "source,to,prey,predator\n" + each_row(LINKS, "a paper,1990,"),
    "no headings": LINKS,
    "repeated links": "resource,consumer\n" + LINKS + LINKS,
    "repeated headings": 2 * ("resource,consumer\n" + LINKS),
    "write.csv row names": ",resource,consumer\n" + numbered(LINKS),
    "write.table row names": "resource,consumer\n" + numbered(LINKS),
    "list with title and footnote": f"Pond, 2020\nresource,consumer\n{LINKS}Source: our notes\n",
    "list with a total": "prey,predator,count\n" + each_row(LINKS, after=",2") + "Total,,8\n",
    "zero weight": "prey,predator,weight\n" + each_row(LINKS, after=",2") + "fish,alga,0\n",
    "verbs": "source_taxon_name,target_taxon_name,interaction_type\n"
    + each_row(TURNED, after=",eats"),
    "square": HEAD + BODY,
    "named corner": "species" + HEAD + BODY,
    "no corner": HEAD[1:] + BODY,
    "prey by predator": ",snail,flea,fish\nalga,1,1,0\nsnail,0,0,1\nflea,0,0,1\n",
    "shuffled columns": ",fish,flea,alga,snail\nalga,0,1,0,1\nsnail,1,0,0,0\nflea,1,0,0,0\n"
    "fish,0,0,0,0\n",
    "corner says rows eat": "predator\\prey,alga,snail,flea\nsnail,1,0,0\nflea,1,0,0\nfish,0,1,1\n",
    "blanks for zeros": HEAD + BODY.replace("0", ""),
    "short rows for zeros": HEAD + "alga,,1,1\nsnail,,,,1\nflea,,,,1\nfish\n",
    "crosses and dashes": HEAD + BODY.replace("0", "-").replace("1", "X"),
    "booleans": HEAD + BODY.replace("0", "FALSE").replace("1", "TRUE"),
    "NA for zeros": HEAD + BODY.replace("0", "NA"),
    "column labels only": HEAD[1:] + BARE,
    "column labels only, blanks": HEAD[1:] + BARE.replace("0", ""),
    "row labels only": BODY,
    "numbered columns": ",1,2,3,4\n" + BODY,
    "R's column names": ",V1,V2,V3,V4\n" + BODY,
    "numbered rows": HEAD + numbered(BARE),
    "Ecopath": ",Prey \\ predator,2,3,4\n1,alga,1,1,\n2,snail,,,1\n3,flea,,,1\n4,fish,,,\n"
    "5,Sum,1,1,2\n",
    "respelt labels": ",Alga,SNAIL,flea.,Fish\n" + BODY,
    "annotated labels": ",alga,snail (N=4),flea (N=9),fish (N=1)\n" + BODY,
    "title": "A pond,,,,\n,,,,\n" + HEAD + BODY,
    "title with commas": "Smith, Jones, 1990\n" + HEAD + BODY,
    "title, row labels only": "A pond\n" + BODY,
    "comments": "# made up\n# by us\n" + HEAD + BODY,
    "footnote": HEAD + BODY + "\nNote: 1 = eaten,,,,\n",
    "totals": ",alga,snail,flea,fish,Total\nalga,0,1,1,0,2\nsnail,0,0,0,1,1\nflea,0,0,0,1,1\n"
    "fish,0,0,0,0,0\nTotal,0,1,1,2,4\n",
    "unnamed totals": HEAD + "alga,0,1,1,0,2\nsnail,0,0,0,1,1\nflea,0,0,0,1,1\nfish,0,0,0,0,0\n",
    "totals in German": ",snail,flea,fish,Summe\nalga,1,1,0,2\nsnail,0,0,1,1\nflea,0,0,1,1\n"
    "Summe,1,1,2,4\n",
    "margin of empty cells": ",,,,,,\n" + each_row(HEAD + BODY, ",", ","),
}

SAVED_AS = {
    "as written": lambda text: text,
    "UTF-8 mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16, tabs": lambda text: text.replace(",", "\t").encode("utf-16"),
    "UTF-16, no mark": lambda text: text.encode("utf-16-be"),
    "semicolons, CRLF": lambda text: text.replace(",", ";").replace("\n", "\r\n"),
    "declared separator": lambda text: "sep=|\n" + text.replace(",", "|"),
    "old Mac line ends": lambda text: text.replace("\n", "\r"),
    "stray spaces": lambda text: text.replace(",", " ,\xa0"),
    "empty lines": lambda text: "\n" + text.replace("\n", "\n\n"),
    "quoted": lambda text: each_row(text.replace(",", '" , "'), '"', '"'),
}


@pytest.mark.parametrize("layout", PONDS)
def test_every_layout_gives_the_pond_however_it_was_saved(read, layout):
    for way, save in SAVED_AS.items():
        web = read(save(PONDS[layout]))
        assert (links(web), web.n_species) == (POND, 4), way


@pytest.mark.parametrize(
    "text",
    [BARE, BARE.replace("0", ""), BARE.replace(",", "  "), "Pond\n" + BARE, "0,1,2,3\n" + BARE],
)
def test_matrix_without_labels(read, text):
    assert read(text).eats.astype(int).tolist() == [
        [0, 0, 0, 0],
        [1, 0, 0, 0],
        [1, 0, 0, 0],
        [0, 1, 1, 0],
    ]


@pytest.mark.parametrize("layout", ["resource, consumer", "from, to", "no headings", "square"])
def test_flip_turns_the_web_and_the_summary_says_so(read, layout):
    assert "Basal: 1 (alga)" in read(PONDS[layout]).summary()
    web = read(PONDS[layout], flip=True)
    assert links(web) == {(eater, eaten) for eaten, eater in POND}
    assert "Basal: 1 (fish)" in web.summary()
    assert "turned by flip=True" in web.summary()


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252", "mac_roman", "utf-32"])
def test_accents(read, encoding):
    web = read("prey,predator\nDiatomée,Döbel\n".encode(encoding))
    assert web.names == ("Diatomée", "Döbel")
    assert ("not UTF-8" in web.summary()) == (encoding in ("cp1252", "mac_roman"))


def test_another_script_needs_its_encoding(read):
    data = "prey,predator\nплотва,щука\n".encode("cp1251")
    with pytest.raises(ValueError, match="row 2 .*encoding="):
        read(data)
    assert read(data, encoding="cp1251").names == ("плотва", "щука")


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("prey;predator;weight\na;b;0,25\nb;c;1,500\n", [0.25, 1.5]),
        ("prey;predator;weight\na;b;1.234,5\nb;c;2.000\n", [1234.5, 2000]),
        ('prey,predator,weight\na,b,"1,500"\nb,c,0.5\n', [1500, 0.5]),
        ("prey\tpredator\tshare\na\tb\t25%\nb\tc\t1E-3\n", [0.25, 0.001]),
        (";b;c\na;0,5;0\nb;0;2,5\n", [0.5, 2.5]),
        ("a,b,3\nb,c,4\n", [3, 4]),
        ("prey,predator,weight\na,b,1\na,b,3\nb,c,\n", [2, np.nan]),
    ],
)
def test_weights(read, text, expected):
    web = read(text)
    np.testing.assert_allclose([weight(web, "a", "b"), weight(web, "b", "c")], expected)


def test_names_stay_as_written(read):
    web = read('prey,predator\n007,None\nNA,"eel, large"\n1e3,$x$\n\'=A1,<b>\n')
    assert web.names == ("007", "None", "NA", "eel, large", "1e3", "$x$", "=A1", "<b>")


@pytest.mark.parametrize("rows", ["plant,0,2,1\nprey,0,0,3\npredator,0,0,0", "0,1,1\n0,0,1\n0,0,0"])
def test_species_called_prey_and_predator_do_not_make_a_link_list(read, rows):
    web = read(("," if "plant" in rows else "") + "plant,prey,predator\n" + rows)
    assert links(web) == {("plant", "prey"), ("plant", "predator"), ("prey", "predator")}


def test_a_named_column_is_a_total_only_if_chance_cannot_explain_it(read):
    head, rows = ",bee,moth,fly\n", [f"plant {i},1,{i},{i + 1}\n" for i in range(1, 6)]
    assert "fly" in read(head + "".join(rows[:2])).names
    web = read(head + "".join(rows))
    assert "fly" not in web.names
    assert "Column 4 holds totals" in web.summary()


def test_like_names_stay_apart_but_are_pointed_out(read):
    assert "like names: snail, Snail." in read("prey,predator\nalga,snail\nSnail,fish\n").summary()
    matrix = ",snails,flea,fish,heron\nalga,1,1,0,0\nsnail,0,0,1,1\nflea,0,0,1,0\n"
    assert "like names: snail / snails." in read(matrix).summary()


def test_numbered_species(read):
    assert read("resource,consumer\n8.0,9\n9.0,10\n").names == ("8", "9", "10")
    assert links(read("resource,consumer\n8,9\n18,9\n")) == {("8", "9"), ("18", "9")}
    assert links(read(",7,9\n7,0,1\n9,0,1\n")) == {("7", "9"), ("9", "9")}


def test_square_table_of_prey_by_predators_is_matched_by_name(read):
    web = read(",snail,fish\nalga,1,0\nsnail,0,1\n")
    assert links(web) == {("alga", "snail"), ("snail", "fish")}


GATEWAY = """autoID,interaction.type,con.taxonomy,con.mass.min.g.,con.mass.mean.g.,res.taxonomy,\
res.mass.mean.g.,foodweb.name
1,herbivorous,snail,1,2,alga,-999,Pond
2,predacious,fish,1,30,snail,2,Pond
3,predacious,fox,1,5000,hare,3000,Moor
"""


def test_gateway(read):
    web = read(GATEWAY, name="Pond")
    assert links(web) == {("alga", "snail"), ("snail", "fish")}
    np.testing.assert_array_equal(web.body_masses, [np.nan, 2, 30])
    assert web.mutualists == ()


def test_cheddar_folder_gives_masses_and_species_without_links(tmp_path):
    (tmp_path / "trophic.links.csv").write_text("resource,consumer\nalga,snail\n")
    (tmp_path / "nodes.csv").write_text("node,category,M\nsnail,,2\nmoss,,NA\nalga,,1e-7\n")
    web = read_web(tmp_path / "trophic.links.csv")
    assert web.names == ("alga", "snail", "moss")
    np.testing.assert_array_equal(web.body_masses, [1e-7, 2, np.nan])


def test_mangal_ids_get_their_names(read):
    nodes = pd.DataFrame({"node_id": [12, 11], "original_name": ["alga", "snail"]})
    web = read("node_from,node_to,type,value\n11,12,herbivory,1\n", nodes=nodes, flip=True)
    assert links(web) == {("alga", "snail")}
    with pytest.raises(ValueError, match="no row for '13'"):
        read("node_from,node_to\n11,13\n", nodes=nodes)


@pytest.mark.parametrize(
    ("text", "mutualists"),
    [
        (",bee,moth\nsage,3,1\nthyme,2,0\n", ()),
        ("pollinator,plant,visits\nbee,sage,3\nbee,thyme,2\nmoth,sage,1\n", ("bee", "moth")),
        (
            "plant,animal,type,count\nsage,bee,pollination,3\nthyme,bee,pollination,2\n"
            "sage,moth,herbivory,1\n",
            ("bee",),
        ),
        (
            "bee,Insect_p,pollination,sage,Plant,pollination,3\n"
            "sage,Plant,pollination,bee,Insect_p,pollination,3\n"
            "thyme,Plant,pollination,bee,Insect_p,pollination,2\n"
            "moth,Insect_h,herbivory,sage,Plant,herbivory,1\n",
            ("bee",),
        ),
    ],
)
def test_two_level_networks(read, text, mutualists):
    web = read(text)
    assert links(web) == {("sage", "bee"), ("thyme", "bee"), ("sage", "moth")}
    assert (web.is_two_level, web.mutualists, weight(web, "sage", "bee")) == (True, mutualists, 3)


@pytest.mark.parametrize(
    ("text", "message", "remedy", "size"),
    [
        ("eaten,eater\na,b\nb,c\n", "row 1 .*columns=", {"columns": ("eaten", "eater")}, 3),
        ("plant,herbivore,parasitoid\na,b,c\n", "several", {"columns": ("plant", "herbivore")}, 2),
        ("i,j\n1,2\n2,3\n3,4\n", "numbered species", {"columns": ("i", "j")}, 4),
        ("1,2\n2,3\n1,3\n3,4\n", "layout='links'", {"layout": "links"}, 4),
        (",fish,snail\nalga,0,1\nsnail,1,0\n", "'alga' faces column 'fish'", {"match": "name"}, 3),
        (",1,2,3\n1,1,0,1\n2,0,1,0\n", "both numbered", {"layout": "two-level"}, 5),
        ('prey,predator,weight\na,b,"1,500"\n', "row 2, column 3.*decimal", {"decimal": "."}, 2),
        ("from,to\na,b\nb,a\nb,c\nc,b\n", "both ways", {"flip": False}, 3),
        (GATEWAY, r"2 webs \(Pond, Moor\).*name=", {"name": "Moor"}, 2),
    ],
)
def test_ambiguous_file_names_the_argument_that_settles_it(read, text, message, remedy, size):
    with pytest.raises(ValueError, match=message):
        read(text)
    assert read(text, **remedy).n_species == size


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no data"),
        ("resource,consumer\n", "no links"),
        (HEAD + BODY.replace("1", "0"), "no links"),
        ("alga\nsnail\n", "neither a matrix nor"),
        ("resource,consumer\na,b\n\nc,\n", "row 4, column 2: the empty cell"),
        ("resource,consumer\na,#REF!\n", "row 2, column 2: '#REF!' is not a species"),
        ("prey,predator\né,a\n".encode() + "é,b\n".encode("cp1252"), "row 3 is not valid UTF-8"),
        ("resource,consumer\na,b\nc\n", "row 3, column 2: the empty cell"),
        ("resource,consumer\na,b\neel, large,c\n", "row 3, column 3: 'c' has no heading"),
        ('resource,consumer\n"a,b\nc,d\n', "row 2 has a quotation mark"),
        ("prey,predator,weight\na,b,1\nb,c,lots\n", "row 3, column 3: 'lots' is not a number"),
        ("prey,predator,weight\na,b,-1\n", "row 2, column 3: '-1' is negative"),
        ("from,to,type\na,b,competition\n", "row 2, column 3: 'competition'"),
        (HEAD + BODY.replace("snail,0,0", "snail,0,?"), r"row 3, column 3: '\?' is not a number"),
        (HEAD + BODY.replace("snail,0,0", "snail,0,1e999"), "row 3, column 3: .*finite"),
        (HEAD + BODY.replace("snail,0,0", "snail,0,-2"), "row 3, column 3: '-2' is negative"),
        (HEAD + BODY.replace("snail,0,0", "snail,0"), "row 3 has 4 cells"),
        (HEAD + BODY.replace("snail,0,0", "snail,0,0,0"), "column 6 .*no label .*row 3"),
        (HEAD + BODY.replace("snail", ""), "row 3 has values but no label"),
        ("0,1,1\n0,0\n0,0,0\n", "row 2 has 2 cells"),
        ("alga,snail,fish\n,1,\n1,,\n", "2 rows do not match its 3 columns"),
        (BARE.replace("0,0,0,0", "0,oops,0,0"), "row 4, column 2: 'oops'"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "not a text file"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1", "old .*xlsx"),
        (b"PK\x03\x04 cut short", "damaged workbook"),
    ],
)
def test_broken_file_is_refused_in_one_line(read, content, message):
    with pytest.raises(ValueError, match="web.csv: .*" + message) as refusal:
        read(content)
    assert "\n" not in str(refusal.value)


def test_bad_arguments(read, tmp_path):
    for path, message in ((tmp_path / "absent.csv", "no such file"), (tmp_path, "folder")):
        with pytest.raises(ValueError, match=message):
            read_web(path)
    for options, message in (
        ({"flip": "yes"}, "flip must be"),
        ({"columns": ("prey", "predater")}, "did you mean 'predator'"),
        ({"encoding": "klingon"}, "unknown encoding"),
    ):
        with pytest.raises(ValueError, match=message):
            read("prey,predator\n" + LINKS, **options)


def test_limits(read, tmp_path):
    def star(count):
        return "prey,predator\n" + "".join(f"alga,s{i}\n" for i in range(count - 1))

    assert read(star(5000)).n_species == 5000
    for text in (star(5001), "0," * 6000 + "1\n"):
        with pytest.raises(ValueError, match="limit of 5,000"):
            read(text)
    with pytest.raises(ValueError, match="first megabyte alone.*limit of 5,000"):
        read(star(400_000))
    with open(tmp_path / "large.csv", "wb") as file:
        file.truncate(101 * 2**20)
    with pytest.raises(ValueError, match="limit of 100 MB"):
        read_web(tmp_path / "large.csv")


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    for title, text in sheets.items():
        sheet = book.create_sheet(title)
        for line in text.splitlines():
            sheet.append([float(c) if c.isdigit() else c or None for c in line.split(",")])
    book.save(path)
    return path


@pytest.mark.parametrize("layout", ["consumer first", "title", "blanks for zeros", "totals"])
def test_excel(tmp_path, layout):
    path = workbook(tmp_path / "web.xlsx", About="Made up\nfor a test", Pond=PONDS[layout])
    assert links(read_web(path)) == POND


def test_workbook_with_two_webs_needs_a_sheet(tmp_path):
    path = workbook(tmp_path / "web.xlsx", Pond=HEAD + BODY, Moor="prey,predator\nhare,fox")
    with pytest.raises(ValueError, match="Pond, Moor; choose one with sheet="):
        read_web(path)
    with pytest.raises(ValueError, match="did you mean 'Moor'"):
        read_web(path, sheet="moor")
    assert links(read_web(path, sheet="Moor")) == {("hare", "fox")}


def test_random_matrices_survive_every_way_of_writing_them(read):
    rng = np.random.default_rng(1)
    for _ in range(40):
        size = rng.integers(4, 12)
        matrix = (rng.random((size, size)) < 0.3) * rng.choice([1, 1, 0.5, 7], (size, size))
        matrix[0, 1], matrix[1, 0] = 1, 0
        names = [f"sp {i}" for i in range(size)]
        frame = pd.DataFrame(matrix, names, names)
        for text in (
            frame.to_csv(),
            frame.to_csv(index=False),
            frame.to_csv(header=False),
            frame.to_csv(header=False, index=False, sep=";", decimal=","),
            frame.where(frame > 0).to_csv(sep="\t"),
            frame.where(frame > 0).to_csv(header=False),
            frame.iloc[:, rng.permutation(size)].to_csv(),
            pd.DataFrame(matrix).to_csv(),
        ):
            np.testing.assert_array_equal(read(text).to_array(), matrix, err_msg=text)
