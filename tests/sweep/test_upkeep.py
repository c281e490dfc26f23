"""`metaweb store list` and `metaweb store prune`."""

import os

import pytest
from click.testing import CliRunner

import metaweb_utils as mw
from metaweb_utils.cli import main
from sweep.toy import Params, scaled


def version(factor):
    def measure(params, rng):
        return {"value": factor * float(os.getenv("K"))}

    return measure


@pytest.fixture
def store(tmp_path, monkeypatch):
    """A stale folder, a superseded one, and three that are current, a day apart."""

    def sweep(measure, replicates, hidden):
        monkeypatch.setenv("K", hidden)
        mw.sweep(measure, Params(), replicates=replicates, store=tmp_path)
        for path in tmp_path.glob("*/*.json"):
            os.utime(path, (path.stat().st_mtime - 86_400,) * 2)

    sweep(version(1), 2, "1")
    with pytest.warns(RuntimeWarning, match="out of date"):
        sweep(version(1), 3, "2")
    sweep(version(2), 5, "2")
    sweep(version(3), 4, "2")  # too few replicates to supersede the one before
    sweep(scaled, 6, "2")
    return tmp_path


def metaweb(*arguments, answer=None):
    return CliRunner().invoke(main, ["store", *map(str, arguments)], input=answer)


def left(store):
    return [result.sizes["replicate"] for result in mw.open_store(store)]


def test_the_list_says_what_each_folder_is(store):
    *rows, total = metaweb("list", store).output.splitlines()[1:]
    found = [(row.split()[3], row.split()[-1]) for row in rows]
    assert found == list(zip("23546", ["stale", "superseded", *["current"] * 3], strict=True))
    assert total.startswith("In all: 20 runs")


def test_pruning_asks_first_and_deletes_only_what_it_showed(store):
    assert metaweb("prune", store, answer="n").exit_code == 1
    assert "nothing to delete" in metaweb("prune", store, "--measure", "scaled").output
    assert left(store) == [2, 3, 5, 4, 6]
    mine = next(store.glob("*/*.stale")).with_name("notes.txt")
    mine.touch()
    assert metaweb("prune", store, answer="y").exit_code == 0
    assert left(store) == [5, 4, 6] and mine.exists()
    metaweb("prune", store, "--older-than", 2.5, "--yes")
    assert left(store) == [4, 6]


def test_a_wrong_folder_or_name_is_one_line(store):
    assert "there is no store at" in metaweb("list", store / "absent").output
    assert "did you mean 'scaled'" in metaweb("prune", store, "--measure", "scald").output
