"""`over` as a DataFrame, in which each row is one point."""

import json
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import metaweb_utils as mw
from metaweb_utils.report import summarise
from metaweb_utils.sweep import grid
from sweep.toy import Params, draws, logged, logged_times, scaled, varied

DEFAULTS = {"rate": 0.0, "size": 0, "site": ""}
TABLE = pd.DataFrame({"rate": [0.5, 2, 0.5], "size": [3, 1, 3], "site": ["fen", "lake", "fen"]})


def repeated(p, rng):
    return {"value": p.rate * rng.random(), "word": p.site * p.size}


@pytest.mark.parametrize("table", [TABLE, TABLE.convert_dtypes(), TABLE.astype("category")])
def test_each_row_is_a_point_and_each_column_a_coordinate(table, tmp_path):
    result = mw.sweep(repeated, DEFAULTS, over=table, replicates=2, seed=4, store=tmp_path)
    assert result.value.dims == ("sample", "replicate")
    np.testing.assert_array_equal(result.value, np.outer(TABLE.rate, draws(4, 2)))
    assert result.word[:, 0].values.tolist() == ["fenfenfen", "lake", "fenfenfen"]
    assert json.loads(result.over) == TABLE.to_dict("list")

    tidy = result.to_dataframe().reset_index()
    assert tidy.query("replicate == 1")[list(TABLE)].to_dict("list") == TABLE.to_dict("list")
    assert summarise(result.value)[list(TABLE)].to_dict("list") == TABLE.to_dict("list")
    result.to_netcdf(tmp_path / "result.nc")
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "result.nc"), result)
    xr.testing.assert_equal(*mw.open_store(tmp_path), result)


def test_a_row_equals_its_grid_point():
    table = pd.DataFrame({"size": [2, 1], "rate": [3.0, 0.5]})
    rows = mw.sweep(varied, Params(), over=table, replicates=3)
    full = mw.sweep(varied, Params(), over=table.to_dict("list"), replicates=3)
    chosen = full.sel(size=rows["size"], rate=rows.rate)
    xr.testing.assert_equal(rows, chosen)


def test_the_samples_keep_the_index_unless_it_repeats():
    def samples(table):
        return mw.sweep(repeated, DEFAULTS, over=table).sample.values.tolist()

    assert samples(TABLE[1:]) == [1, 2]
    assert samples(TABLE.set_axis(["a", "b", "c"])) == ["a", "b", "c"]
    assert samples(pd.concat([TABLE, TABLE])) == list(range(6))


def test_a_longer_table_computes_only_its_new_rows(tmp_path, log):
    table = pd.DataFrame({"rate": np.arange(10.0)})
    options = {"store": tmp_path / "store", "spot_check": False, "replicates": 2}
    mw.sweep(logged, Params(), over=table[:6], **options)
    result = mw.sweep(logged, Params(), over=table[::-1], **options)
    assert len(logged_times(log)) == 20
    np.testing.assert_array_equal(result.value, np.outer(table.rate[::-1], draws(0, 2)))


def test_a_store_reads_each_piece_a_few_times_whatever_it_holds(tmp_path, monkeypatch):
    for rate in range(1, 13):
        mw.sweep(scaled, Params(), over={"rate": [0, rate]}, store=tmp_path, spot_check=False)
    equal_rows = pd.DataFrame({"rate": [0.0, 1.0] * 500})
    mw.sweep(scaled, Params(), over=equal_rows, store=tmp_path)

    reads, load = [], np.load
    monkeypatch.setattr(np, "load", lambda x, **options: reads.append(1) or load(x, **options))
    *grids, rows = mw.open_store(tmp_path)
    assert 0 < len(reads) <= len(list(tmp_path.glob("*/*.npz"))) + 2 * 13
    assert sorted(result.value[1].item() for result in grids) == list(
        np.arange(1, 13) * draws(0, 1)
    )
    np.testing.assert_array_equal(rows.value[:, 0], equal_rows.rate * draws(0, 1))


def test_a_long_table_takes_memory_in_proportion_to_its_result(monkeypatch):
    monkeypatch.setattr(grid, "_KEPT_POINTS", 100)
    table = pd.DataFrame(np.random.default_rng(0).random((8000, 10)), columns=list("abcdefghij"))
    measure, params = lambda p, rng: {"y": p.a}, dict.fromkeys(table, 0.0)
    mw.sweep(measure, params, over=table[:2])
    tracemalloc.start()
    try:
        result = mw.sweep(measure, params, over=table, workers=1)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 4 * result.nbytes and len(result.over) < 2000


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (pd.DataFrame({"rat": [1]}), "did you mean 'rate'"),
        (pd.DataFrame([[1.0]]), "unknown parameter '0'"),
        (pd.DataFrame({"rate": []}), "empty table"),
        (pd.DataFrame(index=range(3)), "empty table"),
        (pd.DataFrame({"rate": [1, np.nan]}, [5, 9]), "row 9 of over has no value for rate"),
        (pd.DataFrame({"size": pd.array([None, 1])}), "row 0 of over has no value for size"),
        (pd.DataFrame({"rate": [1, 2, -1]}), "in row 2 of over: rate must be"),
        (pd.DataFrame({"rate": [1, "n/a"]}), "only numbers or only text, but row 1 has 'n/a'"),
        (pd.DataFrame({"pair": [(1, 2)]}), "only numbers or only text, but row 0"),
        (pd.DataFrame([[1, 2]], columns=["rate", "rate"]), "two columns named 'rate'"),
        (TABLE[["rate", "size"]].set_index("size"), "size is in the index"),
    ],
)
def test_a_bad_table_is_refused_before_any_run(table, message):
    with pytest.raises(ValueError, match=message):
        mw.sweep(lambda p, rng: pytest.fail("ran"), Params(), over=table)


def test_an_error_names_its_row_and_no_name_is_used_twice():
    with pytest.raises(ZeroDivisionError, match="sample=1, rate=2.0, size=1, site='lake', repl"):
        mw.sweep(lambda p, rng: {"y": 1 / (p.size - 1)}, DEFAULTS, over=TABLE)
    with pytest.raises(ValueError, match="'rate' names two things"):
        mw.sweep(lambda p, rng: {"rate": 1}, DEFAULTS, over=TABLE)
    with pytest.raises(ValueError, match="the result uses that name"):
        mw.sweep(repeated, {"sample": 1}, over=pd.DataFrame({"sample": [1]}))


def test_a_model_runs_a_table_and_a_failed_run_is_never_alive(tmp_path):
    model = mw.Model(lambda x, p: x * (p.r + p.s * x), ["n"], {"r": 1, "s": -1})
    table = pd.DataFrame({"r": [1, 3, 1], "s": [-1, -0.5, 0.5]})
    with pytest.warns(RuntimeWarning, match="1 of 3 runs"):
        result = model.sweep(table, start=0.5, duration=30, store=tmp_path)
    np.testing.assert_allclose(result.final.squeeze(), [1, 6, np.nan], rtol=1e-5)
    for found in (result, *mw.open_store(tmp_path)):
        assert found.alive.dtype == found.underflowed.dtype == bool
        assert found.alive.values.ravel().tolist() == [True, True, False]
