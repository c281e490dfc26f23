"""Resuming from a store, and opening one."""

import errno
import json
import os
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import metaweb_utils as mw
from metaweb_utils import open_store
from metaweb_utils.networks.foodweb import FoodWeb
from metaweb_utils.params import BaseParams
from metaweb_utils.sweep.store import Folder
from sweep.toy import Params, draws, logged, logged_times, replicate_of, scaled, varied

FIXTURE = Path(__file__).parent / "store_format_1"


@pytest.fixture
def computed(tmp_path, log):
    """Sweeps with a store, checks the answer, and returns how many runs that took."""

    def run(params=None, **options):
        params = params or Params()
        before = len(logged_times(log))
        result = mw.sweep(logged, params, store=tmp_path / "store", spot_check=False, **options)
        xr.testing.assert_equal(result, mw.sweep(scaled, params, **options))
        return len(logged_times(log)) - before

    return run


def test_only_what_is_new_is_computed(computed):
    assert computed(over={"rate": [1, 2]}, replicates=5) == 10
    assert computed(over={"rate": [1, 2]}, replicates=5) == 0
    assert computed(over={"rate": [1, 2]}, replicates=8) == 6
    assert computed(over={"rate": [3, 2, 1]}, replicates=4) == 4
    assert computed(over={"size": [2, 3], "rate": [1]}, replicates=8) == 8
    assert computed(over={"rate": {"two": 2, "twice one": 2.0}}, replicates=8) == 0
    assert computed(Params(rate=3.0), replicates=4) == 0


def test_other_parameters_and_seeds_are_never_answered_for(computed):
    chain = np.eye(3, k=-1)
    assert computed() == 1
    assert computed(seed=1) == 1
    assert computed(Params(rate=1 + 2e-16)) == 1
    assert computed(Params(web=FoodWeb(chain))) == 1
    assert computed(Params(web=FoodWeb(chain.T))) == 1
    assert computed(Params(web=FoodWeb(chain.copy()))) == computed() == 0


@pytest.mark.filterwarnings("ignore:.*runs of measure failed")
def test_a_resumed_result_is_the_uninterrupted_one(tmp_path):
    def measure(params, rng):
        failed = params.size == 5 or replicate_of(rng) == 9
        return varied(params, rng) | {"status": "diverged" if failed else "ok"}

    for sizes, replicates in [([0, 5], 12), ([5], 3), ([0], 4), ([2, 0], 20), ([5], 1)]:
        options = {"over": {"size": sizes}, "replicates": replicates}
        resumed = mw.sweep(measure, Params(), store=tmp_path, **options)
        whole = mw.sweep(measure, Params(), **options)
        xr.testing.assert_identical(resumed, whole)
        assert resumed.dtypes == whole.dtypes


def test_old_results_still_open(tmp_path):
    def measure(params, rng):
        return {"value": factor * rng.random()}

    results = []
    for factor in (1, 2):
        results.append(mw.sweep(measure, Params(), over={"rate": [1]}, store=tmp_path))
        assert results[-1].value.item() == factor * draws(0, 1)[0]
    mw.sweep(scaled, Params(), store=tmp_path)
    assert len(open_store(tmp_path)) == 3
    opened = sorted(open_store(tmp_path, "measure"), key=lambda result: result.value.item())
    assert len({result.attrs.pop("fingerprint") for result in opened}) == 2
    for old, result in zip(opened, results, strict=True):
        xr.testing.assert_identical(old, result)
    with pytest.raises(ValueError, match="there is no store"):
        open_store(tmp_path / "absent")


def test_runs_before_an_error_are_kept(tmp_path):
    with pytest.raises(ZeroDivisionError):
        measure = lambda params, rng: {"value": 6 / (3 - replicate_of(rng))}  # noqa: E731
        mw.sweep(measure, Params(), replicates=5, workers=1, store=tmp_path)
    (partial,) = open_store(tmp_path)
    np.testing.assert_array_equal(partial.value, [2, 3, 6, np.nan, np.nan])
    assert partial.status.values.tolist() == ["ok"] * 3 + ["unfinished"] * 2


@pytest.mark.parametrize(
    "damage",
    [lambda b: b[: len(b) // 2], lambda b: b"", lambda b: b[:99] + bytes([b[99] ^ 1]) + b[100:]],
)
@pytest.mark.parametrize("suffix, lost", [(".npz", 1), (".json", 0)])
def test_damage_is_reported_and_computed_again(computed, tmp_path, recwarn, damage, suffix, lost):
    computed(replicates=1)
    (path,) = tmp_path.glob(f"store/*/*{suffix}")
    computed(replicates=6)
    path.write_bytes(damage(path.read_bytes()))
    with pytest.warns(RuntimeWarning, match=f"{path.name} is truncated or corrupt"):
        assert computed(replicates=6) == lost
    assert computed(replicates=6) == 0
    assert not recwarn


def test_a_folder_that_cannot_be_given_its_runs_does_not_claim_them(
    computed, tmp_path, log, monkeypatch
):
    def full_disk(*arguments):
        raise OSError(errno.ENOSPC, "No space left on device")

    computed(over={"rate": [1]}), computed(over={"rate": [2]})
    monkeypatch.setattr(Folder, "write_piece", full_disk)
    assert computed(over={"rate": [1, 2]}) == 0
    with pytest.raises(OSError, match="No space"):
        computed(over={"rate": [1, 2, 3]})
    assert len(logged_times(log)) == 2
    assert [old.status.item() for old in open_store(tmp_path / "store")] == ["ok", "ok"]


def test_only_old_drafts_are_removed(computed, tmp_path):
    computed()
    (folder,) = (tmp_path / "store").iterdir()
    old, recent = folder / f"{'a' * 32}.tmp", folder / f"{'b' * 32}.tmp"
    old.touch(), recent.touch(), os.utime(old, (0, 0))
    assert computed() == 0
    assert list(folder.glob("*.tmp")) == [recent]


def test_a_file_in_the_way_is_reported_before_any_run(tmp_path, log):
    (tmp_path / "store").write_text("mine")
    with pytest.raises(OSError, match="cannot write to the store .*store: Not a directory"):
        mw.sweep(logged, Params(), store=tmp_path / "store")
    assert not log.exists()


def test_the_first_format_still_opens():
    """The fixture holds sweep(varied, Params(), over={"rate": [1, 2]}, replicates=3, seed=5)."""
    (result,) = open_store(FIXTURE)
    assert (result.measure, result.seed, result.rate.values.tolist()) == ("varied", 5, [1, 2])
    draw = draws(5, 3)
    np.testing.assert_array_equal(result.value, [draw, 2 * draw])
    np.testing.assert_array_equal(result.by_level.sel(level=5), [5 * draw, 5 * draw])
    np.testing.assert_array_equal(result.word[0], np.where(draw > 0.5, "high", "low"))


def test_a_later_format_is_refused(tmp_path):
    shutil.copytree(FIXTURE, tmp_path / "store")
    (path,) = tmp_path.glob("store/*/*.json")
    later = json.loads(path.read_text()) | {"format": 2}
    Folder(path.parent).write(".json", json.dumps(later).encode())
    with pytest.raises(ValueError, match="store format 2; upgrade"):
        open_store(tmp_path / "store")


class Bare:
    """Offers the protocol of a params object, and nothing more."""

    def __init__(self, **values):
        vars(self).update(values)

    def field_names(self):
        return list(vars(self))

    def replace(self, **changes):
        return Bare(**vars(self) | changes)

    def model_dump(self, *, mode):
        return dict(vars(self))


class Open(BaseParams, extra="allow"):
    def field_names(self):
        return tuple(self.model_extra)


@pytest.mark.parametrize("kind", [Bare, Open])
def test_params_may_choose_their_fields_as_they_are_made(computed, kind):
    assert computed(kind(rate=1.0, other=2), over={"rate": [1, 2]}) == 2
    assert computed(kind(rate=1.0, other=2), over={"rate": [1, 2, 3]}) == 1
    assert computed(kind(rate=1.0, other=3), over={"rate": [1, 2]}) == 2
    with pytest.raises(ValueError, match="did you mean 'other'"):
        computed(kind(rate=1.0, other=2), over={"otter": [1]})
