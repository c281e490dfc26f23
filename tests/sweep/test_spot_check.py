"""A store never answers with stale numbers after a change that the fingerprint cannot see."""

import os
import shutil
import sys
import time
from types import ModuleType

import numpy as np
import pytest

import metaweb_utils as mw
from metaweb_utils.sweep import store
from metaweb_utils.sweep.measures import batched
from sweep.toy import Params, draws, logged, logged_times, replicate_of

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

HEAD = """
import functools, os, pathlib, numba, numpy as np, pandas as pd, pydantic
def measure(params, rng):
    return {"value": factor() * rng.random()}
"""
# Each cell makes factor() give N. The frozen ones first give 1 while their global says 2.
CELLS = {
    "query": "K = N\ndef factor(): return len(pd.DataFrame({'m': [0, 1, 2]}).query('m < @K'))",
    "eval": "K = N\ndef factor(): return eval('K')",
    "njit": "K = N\n@numba.njit\ndef factor(): return K\nfactor(); K = 2",
    "cache": "K = N\n@functools.cache\ndef factor(): return K\nfactor(); K = 2",
    "default": "class Own(pydantic.BaseModel):\n k: int = N\ndef factor(): return Own().k",
    "library": "import unversioned\nunversioned.k = N\ndef factor(): return unversioned.k",
    "file": "f = pathlib.Path('k')\nf.write_text('N')\ndef factor(): return int(f.read_text())",
    "variable": "os.environ['K'] = 'N'\ndef factor(): return int(os.environ['K'])",
    "patch": "import unversioned as u\nu.helper = lambda: N\ndef factor(): return u.helper()",
}


@pytest.fixture(autouse=True)
def surroundings(tmp_path, monkeypatch):
    library = ModuleType("unversioned")
    library.__file__ = "site-packages/unversioned.py"
    monkeypatch.setitem(sys.modules, "unversioned", library)
    monkeypatch.setenv("K", "1")
    monkeypatch.chdir(tmp_path)


def sweep(measure, params=None, replicates=6, **options):
    return mw.sweep(measure, params or Params(), replicates=replicates, store="store", **options)


def from_outside(params, rng):
    return {"value": float(os.getenv("K")) * params.rate * rng.random()}


@pytest.mark.parametrize("cell", CELLS.values(), ids=CELLS)
def test_an_unseen_change_starts_afresh_and_keeps_the_old_runs(cell):
    def values(factor):
        namespace = {"__name__": "__main__"}
        exec(HEAD + cell.replace("N", str(factor)), namespace)
        return sweep(namespace["measure"]).value

    np.testing.assert_array_equal(values(1), draws(0, 6))
    with pytest.warns(RuntimeWarning, match="out of date: at replicate=., value was") as caught:
        np.testing.assert_array_equal(values(2), 2 * draws(0, 6))
    assert caught[0].filename == __file__
    np.testing.assert_array_equal(values(2), 2 * draws(0, 6))
    kept = sorted(old.value[0] for old in mw.open_store("store"))
    assert kept == [draws(0, 1)[0], 2 * draws(0, 1)[0]]


@pytest.mark.parametrize("stored, again", [(1, 1), (6, 2), (500, 4)])
def test_the_check_costs_a_few_runs(log, stored, again):
    sweep(logged, replicates=stored), sweep(logged, replicates=stored)
    assert len(logged_times(log)) == stored + again


def test_runs_from_before_and_after_a_change_are_never_mixed():
    sweep(from_outside, over={"rate": [3]})
    os.environ["K"] = "2"
    rates = [1, 2, 3, 4, 5, 6, 7]
    sweep(from_outside, over={"rate": [1, 2, 4, 5, 6, 7]})  # it shares no run with the first
    with pytest.warns(RuntimeWarning, match="out of date: at rate=3"):
        result = sweep(from_outside, over={"rate": rates})
    np.testing.assert_array_equal(result.value, np.outer(2 * np.array(rates), draws(0, 6)))


def test_separate_sweeps_add_up_to_one_that_opens_whole(log):
    for rates in ([1], [2], [1, 2], [1, 2]):
        result = sweep(logged, over={"rate": rates}, replicates=30)
    assert len(logged_times(log)) == 60 + 2 * 4 + 4
    (whole,) = (old for old in mw.open_store("store") if old.rate.size == 2)
    assert whole.equals(result)


def test_two_processes_that_disagreed_in_one_folder_are_found_out(tmp_path):
    sweep(from_outside)
    os.environ["K"] = "2"
    mw.sweep(from_outside, Params(), replicates=6, store="other")
    shutil.copytree("other", "store", dirs_exist_ok=True)
    with pytest.warns(RuntimeWarning, match="out of date"):
        np.testing.assert_array_equal(sweep(from_outside).value, 2 * draws(0, 6))


def test_a_callable_object_is_checked_through_its_batched_form():
    class Measure:
        def __call__(self, params, rng):
            raise AssertionError("only the batch is used")

    measure = batched(lambda params, rngs: list(map(from_outside, params, rngs)))(Measure())
    sweep(measure), sweep(measure)
    os.environ["K"] = "2"
    with pytest.warns(RuntimeWarning, match="runs of Measure are out of date"):
        np.testing.assert_array_equal(sweep(measure).value, 2 * draws(0, 6))


def test_a_measure_may_build_a_model():
    def measure(params, rng):
        rate = float(os.getenv("K"))
        model = mw.Model(lambda x, p: -rate * x, 1)
        return {"left": model.simulate(1.0, 1.0).abundance[-1].item()}

    assert sweep(measure).equals(sweep(measure))
    os.environ["K"] = "2"
    with pytest.warns(RuntimeWarning, match="out of date"):
        np.testing.assert_allclose(sweep(measure).left, np.exp(-2), rtol=1e-4)


def test_a_models_own_sweep_resumes():
    model = mw.Model(lambda x, p: -p.rate * x, 1, {"rate": 1.0})
    options = {"start": 1.0, "duration": 1.0, "store": "store"}
    for rates in ([1.0, 2.0], [1.0, 2.0], [1.0, 2.0, 3.0]):
        result = model.sweep({"rate": rates}, **options)
        np.testing.assert_allclose(result.final.squeeze(), np.exp(-np.array(rates)), rtol=1e-4)
    assert len(os.listdir("store")) == 1


def test_a_result_that_is_never_the_same_twice_does_not_void_the_store():
    def timed(params, rng):
        return from_outside(params, rng) | {"clock": time.perf_counter()}

    assert sweep(timed).equals(sweep(timed))
    os.environ["K"] = "2"
    with pytest.warns(RuntimeWarning, match="value was"):
        sweep(timed)


def logistic(params, rng):
    """Chaotic at a rate of 3.9, and at rest at 2.5. K stands for a processor's rounding."""
    x = rng.random()
    for _ in range(300):
        x = float(os.getenv("K")) * params.rate * x * (1 - x)
    return {"x": x, "high": x > 0.5}


def move_to_another_processor(monkeypatch, factor=1 + 4e-16):
    os.environ["K"] = repr(factor)
    monkeypatch.setattr(store, "processor", lambda: "another")


def test_chaos_is_forgiven_on_another_processor_but_a_change_is_not(monkeypatch):
    over = {"rate": [3.9, 2.5, 3.95]}
    first = sweep(logistic, over=over)
    move_to_another_processor(monkeypatch)
    assert abs(mw.sweep(logistic, Params(), over=over, replicates=6).x - first.x).max() > 0.1
    assert sweep(logistic, over=over).equals(first)
    with pytest.warns(RuntimeWarning, match="used unchecked"):
        assert sweep(logistic, Params(rate=3.9)).x.equals(first.x.sel(rate=3.9, drop=True))
    os.environ["K"] = "1.001"
    with pytest.warns(RuntimeWarning, match="out of date: at rate=2.5"):
        sweep(logistic, over=over)


def test_chaos_hides_no_change_on_the_same_processor():
    sweep(logistic, Params(rate=3.9))
    os.environ["K"] = "1.001"
    with pytest.warns(RuntimeWarning, match="out of date"):
        sweep(logistic, Params(rate=3.9))


def test_a_step_in_a_parameter_is_not_taken_for_chaos(monkeypatch):
    def stepped(params, rng):
        return {"value": int(params.rate) * float(os.getenv("K")) + replicate_of(rng)}

    sweep(stepped)
    move_to_another_processor(monkeypatch, factor=2)
    with pytest.warns(RuntimeWarning, match="out of date"):
        sweep(stepped)
