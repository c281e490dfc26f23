"""What a sweep returns."""

import functools
import json

import numpy as np
import pytest
import xarray as xr

import metaweb_utils as mw
from metaweb_utils.sweep.measures import batched
from sweep.toy import Params, draws, replicate_of, scaled, varied


@pytest.mark.parametrize("workers", [1, 3])
def test_values_land_under_their_labels(workers):
    def measure(params, rng):
        return {"value": params.rate * rng.random() + params.pair[1]}

    over = {"rate": [2, 0, 1], "pair": {"near": (0, 1), "far": (0, 10)}}
    result = mw.sweep(measure, Params(), over=over, replicates=50, seed=7, workers=workers)
    assert result.value.dims == ("rate", "pair", "replicate")
    assert result.rate.values.tolist() == [2.0, 0.0, 1.0]
    assert result.pair.values.tolist() == ["near", "far"]
    expected = np.array([2, 0, 1])[:, None, None] * draws(7, 50) + np.array([[1], [10]])
    np.testing.assert_array_equal(result.value, expected)
    assert (result.status == "ok").all()


def test_a_quick_run_is_part_of_a_full_one():
    quick = mw.sweep(scaled, Params(rate=3.0), replicates=4, seed=2)
    full = mw.sweep(scaled, Params(), over={"rate": np.arange(5)}, replicates=30, seed=2)
    np.testing.assert_array_equal(quick.value, full.value.sel(rate=3)[:4])


def test_types_are_kept_and_levels_are_joined():
    result = mw.sweep(varied, Params(), over={"size": [0, 2]}, replicates=40, workers=3)
    assert [result[name].dtype.kind for name in ("count", "high", "word")] == ["i", "b", "U"]
    draw = draws(0, 40)
    np.testing.assert_array_equal(result.word[0], np.where(draw > 0.5, "high", "low"))
    level = np.arange(1, 6)
    np.testing.assert_array_equal(result.level, level)
    for size in (0, 2):
        present = (level >= 1 + (3 * draw[:, None]).astype(int)) & (level < size + 4)
        expected = np.where(present, level * draw[:, None], np.nan)
        np.testing.assert_array_equal(result.by_level.sel(size=size), expected)


def test_data_arrays_and_pairs_agree_and_keep_their_order():
    def measure(params, rng):
        values, coords = rng.random((2, params.size)), {"who": ["wolf", "elk"]}
        return {
            "slow": xr.DataArray(values, dims=("who", "patch"), coords=coords),
            "cheap": (("who", "patch"), values, coords),
            "mean": xr.DataArray(values).mean(),
        }

    result = mw.sweep(measure, Params(), over={"size": [1, 3]}, replicates=3)
    xr.testing.assert_equal(result.slow, result.cheap)
    xr.testing.assert_allclose(result["mean"], result.slow.mean(["who", "patch"]))
    assert result.who.values.tolist() == ["wolf", "elk"]
    assert result.slow.count(["who", "patch"]).values.tolist() == [[2] * 3, [6] * 3]


def test_a_reused_buffer_is_copied():
    buffer = np.zeros(1)

    def measure(params, rng):
        buffer[0] = rng.random()
        return {"value": ("slot", buffer)}

    result = mw.sweep(measure, Params(), replicates=30, workers=1)
    np.testing.assert_array_equal(result.value[:, 0], draws(0, 30))


def test_failures_are_counted_and_never_look_like_data():
    def measure(params, rng):
        return varied(params, rng) | {"status": "diverged" if replicate_of(rng) % 3 else "ok"}

    with pytest.warns(RuntimeWarning, match=r"6 of 9 runs of measure failed \(diverged: 6\)"):
        result = mw.sweep(measure, Params(), replicates=9)
    failed = result.sel(replicate=result.status == "diverged")
    assert all(failed[name].isnull().all() for name in ("value", "count", "high", "by_level"))
    assert failed.word.values.tolist() == [""] * 6
    assert result["count"][::3].values.tolist() == [2, 2, 2]


def test_variables_exist_even_if_every_run_fails():
    def measure(params, rng):
        return varied(params, rng) | {"status": "diverged"}

    with pytest.warns(RuntimeWarning, match="5 of 5"):
        result = mw.sweep(measure, Params(), replicates=5)
    assert result.by_level.dims == ("replicate", "level")
    assert result.by_level.isnull().all() and (result.word == "").all()


def test_an_undefined_result_is_no_failure(recwarn):
    def measure(params, rng):
        return {"value": 1, "word": "a"} if replicate_of(rng) else {"value": None, "word": None}

    result = mw.sweep(measure, Params(), replicates=2)
    np.testing.assert_array_equal(result.value, [np.nan, 1])
    assert result.word.values.tolist() == ["", "a"]
    assert (result.status == "ok").all() and not recwarn


def test_the_result_survives_netcdf(tmp_path):
    over = {"pair": {"far": (0, 10)}}
    result = mw.sweep(varied, Params(rate=0.1), over=over, replicates=3, seed=2**100)
    result.to_netcdf(tmp_path / "result.nc")
    loaded = xr.load_dataset(tmp_path / "result.nc")
    xr.testing.assert_identical(loaded, result)
    assert json.loads(loaded.params)["rate"] == 0.1
    assert json.loads(loaded.over) == {"pair": [[0, 10]]}
    assert (int(loaded.seed), loaded.version) == (2**100, mw.__version__)


def test_batches_give_the_same_result_with_a_replicate_kept_together():
    batches = []

    def batch(params, rngs):
        batches.append([(replicate_of(r), p.rate) for p, r in zip(params, rngs, strict=True)])
        return list(map(varied, params, rngs))

    measure = batched(batch, least=6)(functools.partial(varied))
    options = {"over": {"rate": [1, 2, 3]}, "replicates": 200, "workers": 1}
    result = mw.sweep(measure, Params(), **options)
    xr.testing.assert_identical(result, mw.sweep(varied, Params(), **options))
    assert sum(batches, []) == [(k, rate) for k in range(200) for rate in (1, 2, 3)]
    assert all(len(jobs) >= 6 and len(jobs) % 3 == 0 for jobs in batches[:-1])


def test_a_wrapper_is_not_bypassed_by_the_batch_that_it_inherits():
    inner = batched(lambda params, rngs: [{"value": 1}] * len(rngs))(lambda p, r: {"value": 1})

    @functools.wraps(inner)
    def doubled(params, rng):
        return {"value": 2 * inner(params, rng)["value"]}

    assert mw.sweep(doubled, Params()).value.item() == 2


@pytest.mark.parametrize("result", [{"prey/predator": 1.0}, {"ratio": ("prey/predator", [1.0])}])
def test_a_name_that_netcdf_refuses_is_warned_of_once(result, tmp_path):
    with pytest.warns(RuntimeWarning, match="cannot save the name 'prey/predator'") as caught:
        swept = mw.sweep(lambda params, rng: result, Params(), replicates=50)
    assert len(caught) == 1
    swept.rename({"prey/predator": "prey_per_predator"}).to_netcdf(tmp_path / "result.nc")
