"""Collections of webs. Every download here is from a server of our own, on the loopback address."""

import hashlib
import re
import socket
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer
from types import SimpleNamespace

import pytest

from metaweb_utils.networks import published
from metaweb_utils.networks.published import KNOWN, Known, NotFetched, collect, fetch

FILES = {
    "data/moors.csv": b"web,prey,predator\nnorth,heather,hare\nnorth,hare,fox\nsouth,grass,vole\n",
    "data/bog.csv": b"prey,predator\nfrog,midge\n",
}
TOY = Known(
    "field/toy",
    "0" * 40,
    "the toy package",
    {file: hashlib.sha256(data).hexdigest() for file, data in FILES.items()},
    {"Moor survey, part 1": ("north", "south"), "Bog survey, part 2": ("bog",)},
    upside_down=("bog",),
)
PINNED = f"/field/toy/{TOY.commit}/"


@pytest.fixture(autouse=True)
def server(tmp_path, monkeypatch):
    served, asked = {PINNED + file: data for file, data in FILES.items()}, []
    faults, pauses = [], []

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            asked.append(self.path)
            fault = faults.pop(0) if faults else None
            if fault == "dropped":
                return
            self.send_response(fault if type(fault) is int else 200 if self.path in served else 404)
            if fault == "cut short":
                self.send_header("Content-Length", "9999")
            self.end_headers()
            self.wfile.write(served.get(self.path, b""))

        def log_message(self, *arguments):
            pass

    monkeypatch.chdir(tmp_path)
    monkeypatch.setitem(KNOWN, "toy", TOY)
    monkeypatch.setattr(published, "time", SimpleNamespace(sleep=pauses.append))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setenv("METAWEB_DATA", str(tmp_path / "cache"))
    with HTTPServer(("127.0.0.1", 0), Handler) as http:
        monkeypatch.setenv("METAWEB_DATA_URL", f"http://127.0.0.1:{http.server_port}")
        threading.Thread(target=http.serve_forever, args=(0.01,), daemon=True).start()
        yield SimpleNamespace(served=served, asked=asked, faults=faults, pauses=pauses)
        http.shutdown()


@pytest.fixture
def no_network(server, monkeypatch):
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        monkeypatch.setenv("METAWEB_DATA_URL", f"http://127.0.0.1:{deaf.getsockname()[1]}")
        yield


def test_a_collection_comes_from_its_pinned_commit_and_only_once(server, capfd):
    assert [path.read_bytes() for path in fetch("toy")] == list(FILES.values())
    fetch("toy")
    assert server.asked == [PINNED + file for file in FILES]
    assert capfd.readouterr().err == ""


def test_a_known_collection_comes_cited_and_the_right_way_up():
    webs, about, unread = collect("toy")
    assert about.study.to_dict() == dict(north="Moor survey", south="Moor survey", bog="Bog survey")
    assert about.loc["bog"].tolist()[1:] == ["Bog survey, part 2", "the toy package", True]
    assert [web.names_of(web.basal) for web in webs.values()] == [
        ("heather",),
        ("grass",),
        ("midge",),
    ]
    assert unread == {}


@pytest.mark.parametrize(("sent", "cause"), [(b"other data", "wrong hash"), (None, "error 404")])
def test_a_bad_download_is_not_kept(server, tmp_path, sent, cause):
    del server.served[PINNED + "data/bog.csv"]
    if sent:
        server.served[PINNED + "data/bog.csv"] = sent
    with pytest.raises(NotFetched, match=cause) as error:
        fetch("toy")
    assert "bog.csv" in str(error.value) and "moors.csv" not in str(error.value)
    assert [path.name for path in (tmp_path / "cache/toy/data").iterdir()] == ["moors.csv"]
    assert server.pauses == []


@pytest.mark.parametrize("fault", ["dropped", "cut short", 429, 500, 503])
def test_a_passing_fault_is_waited_out_and_a_lasting_one_is_named(server, fault):
    server.faults += [fault] * 7
    with pytest.raises(NotFetched, match=f"error {fault}|connection was lost"):
        fetch("toy")
    assert len(server.asked) == 4 and server.pauses == [1, 2, 4]
    assert [path.read_bytes() for path in fetch("toy")] == list(FILES.values())


def test_a_damaged_copy_is_replaced():
    fetch("toy")[0].write_text("damaged")
    assert [path.read_bytes() for path in fetch("toy")] == list(FILES.values())


def test_with_no_network_its_advice_is_enough(server, no_network, tmp_path):
    with pytest.raises(NotFetched, match="no connection") as error:
        collect("toy")
    assert server.pauses == []
    advice = re.findall(r"^Save http://[\d.:]+(/\S+) as (.+)$", str(error.value), re.M)
    for address, path in advice:
        (tmp_path / path).write_bytes(server.served[address])
    assert list(collect("toy").webs) == ["north", "south", "bog"]


def test_a_cache_that_cannot_be_made_says_what_to_set(tmp_path):
    (tmp_path / "cache").write_text("a file")
    with pytest.raises(NotFetched, match="METAWEB_DATA can name another folder"):
        fetch("toy")


@pytest.fixture
def folder(tmp_path):
    (own := tmp_path / "toy").mkdir()
    for file, data in FILES.items():
        (own / file.removeprefix("data/")).write_bytes(data)
    (own / "broken.graphml").write_text("<graphml><graph")
    return own


def test_your_own_files_download_nothing_and_a_bad_one_stops_no_other(server, folder):
    for source in (folder, "./toy"):
        webs, about, unread = collect(source)
        assert list(webs) == list(about.study) == ["bog", "north", "south"]
        assert list(unread) == ["broken.graphml"] and unread["broken.graphml"]
    webs, _, unread = collect([folder / "broken.graphml", folder / "moors.csv"])
    assert list(webs) == ["north", "south"] and len(unread) == 1
    assert server.asked == []


def test_webs_can_be_flipped_and_grouped(folder):
    webs, about, _ = collect(folder, flip=["bog"], studies={"*th": "moors"})
    assert webs["bog"].names_of(webs["bog"].basal) == ("midge",)
    assert list(about.flipped) == [True, False, False]
    assert list(about.study) == ["bog", "moors", "moors"]
    turned = collect(folder, flip=True).webs.values()
    assert [web.names_of(web.basal) for web in turned] == [("midge",), ("fox",), ("vole",)]


def test_webs_that_share_a_name_stay_apart(folder):
    webs, about, _ = collect(["toy", folder / "bog.csv"])
    assert list(webs) == ["north", "south", "toy/bog", "bog.csv/bog"]
    assert about.study.nunique() == 3


@pytest.mark.parametrize(
    ("sources", "options", "message"),
    [
        ("chedar", {}, r"no file or folder .* no known collection \(cheddar, multiweb"),
        ([], {}, "webs must be a folder"),
        (3, {}, "webs must be a folder"),
        ("toy/broken.graphml", {}, "no web could be read"),
        ("./toy", {"flip": "bgo"}, "flip: unknown web 'bgo'"),
        ("./toy", {"studies": {"lake*": "lakes"}}, "studies: unknown web"),
        ("./toy", {"studies": "moors"}, "studies must be a dictionary"),
        ("./toy", {"shet": "links"}, "did you mean 'sheet'"),
    ],
)
def test_mistakes_are_named(folder, sources, options, message):
    with pytest.raises(ValueError, match=message):
        collect(sources, **options)


@pytest.mark.parametrize(("name", "count"), [("cheddar", 19), ("multiweb", 29)])
def test_the_catalogue_pins_every_file_and_cites_every_web_once(name, count):
    known = KNOWN[name]
    assert re.fullmatch("[0-9a-f]{40}", known.commit)
    assert all(re.fullmatch("[0-9a-f]{64}", digest) for digest in known.files.values())
    cited = [web for webs in known.papers.values() for web in webs]
    assert len(cited) == len(set(cited)) == count and set(known.upside_down) <= set(cited)
