import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import metaweb_utils as mw
from metaweb_utils import directed_dispersal, plot, stochastic_migration
from metaweb_utils.plot.inputs import number
from metaweb_utils.report import bootstrap_interval, panels, share_interval, summarise


@pytest.fixture
def run():
    values = np.ones((11, 2, 2)) * [[1, 2], [3, 4]]
    values[6:, 1, 0] = 0
    coords = {"time": np.arange(11.0), "species": ["plant", "hunter"], "patch": ["Ash", "Fen"]}
    return xr.DataArray(values, coords, name="abundance")


@pytest.fixture
def swept():
    coords = {"rate": [0, 1e-4, 1e-2, 1], "shape": ["ring", "star"], "replicate": range(5)}
    values = xr.DataArray(np.random.default_rng(0).random((4, 2, 5)), coords, name="alive")
    values[1, 0, 0] = values[2, 1] = np.nan
    return values


def test_each_population_has_its_line_and_an_extinction_its_cross(run, key):
    ax = plot.series(run.to_dataset())
    assert [line.get_ydata()[0] for line in ax.lines] == [1, 2, 3, 4]
    assert len({(line.get_color(), line.get_linestyle()) for line in ax.lines}) == 4
    assert key(ax) == ["plant", "hunter", "Ash", "Fen", "extinction"]
    assert ax.collections[0].get_offsets()[:, 0].tolist() == [6]
    assert ax.get_yscale() == "log" and 0.5 < ax.get_ylim()[0] < 1


def test_the_log_scale_follows_a_recovery_but_not_a_decline(run):
    run[:, 0, 0] = np.logspace(0, -300, 11)
    assert 1e-11 < plot.series(run).get_ylim()[0] < 1e-9
    run[:, 0, 1] = np.logspace(-30, 0, 11)
    assert 1e-33 < plot.series(run).get_ylim()[0] < 1e-30
    assert plot.series(run, floor=1e-3).get_ylim()[0] == 1e-3
    assert plot.series(run - 2).get_yscale() == plot.series(0 * run).get_yscale() == "linear"
    assert "failed" in plot.series(np.nan * run).texts[0].get_text()


def event_names(ax):
    return [text for top in ax.child_axes for text in top.get_xticklabels()]


@pytest.mark.parametrize("times", [[2, 8], [5, 5.5]], ids=["apart", "close"])
def test_the_names_of_events_stand_between_the_lines_and_the_title(run, times):
    run.attrs = {"event_times": times, "event_labels": "remove hunter on Fen\nchange mortality"}
    ax = plot.series(run)
    title = ax.set_title("A title")
    ax.figure.draw_without_rendering()
    boxes = [text.get_window_extent() for text in event_names(ax)]
    assert len(boxes) == 2
    assert all(ax.bbox.y1 <= box.y0 and box.y1 <= title.get_window_extent().y0 for box in boxes)


def test_a_few_events_are_named_and_hundreds_are_counted(run, key):
    run.attrs = {"event_times": np.array([2.0, 6, 6]), "event_labels": "add a\nremove b\nremove c"}
    names = [text.get_text() for text in event_names(plot.series(run))]
    assert names == ["add a", "remove b and 1 more"]
    assert len(event_names(plot.series(run.sel(time=slice(3, None), patch="Ash")))) == 1
    labels = "\n".join(f"change b to {n}" for n in range(500))
    ax = plot.series(run.assign_attrs(event_times=np.linspace(0, 10, 500), event_labels=labels))
    assert not event_names(ax) and key(ax)[-1] == "500 events"
    assert len(ax.collections[-1].get_segments()) == 500


def test_patches_can_have_a_panel_each_and_species_a_group(run, key):
    axes = plot.series(run, ax=panels(1, 2)[1], groups={"hunter": "all", "plant": "all"})
    assert [(ax.get_title(), ax.lines[1].get_ydata()[0]) for ax in axes] == [("Ash", 3), ("Fen", 4)]
    assert key(axes[1]) == ["all", "extinction"]


def test_the_papers_runs_are_taken_as_they_come(key):
    web = stochastic_migration.simulate(stochastic_migration.Params(duration=5), 1)
    assert key(plot.series(web))[0] == "level 1"
    assert "12 others" in key(plot.series(web.biomass.isel(patch=0)))
    pair = directed_dispersal.simulate(directed_dispersal.Params(duration=5, settling_time=5))
    assert key(plot.series(pair)) == ["resource", "superior", "inferior", "patch 1", "patch 2"]
    assert key(plot.series(pair.resource)) == ["patch 1", "patch 2"]


def band(ax, x):
    corners = np.concatenate([path.vertices for path in ax.collections[0].get_paths()])
    heights = corners[corners[:, 0] == x, 1]
    return heights.min(), heights.max()


def test_lines_show_the_means_and_intervals_of_the_tables(swept, key):
    ax, table = plot.lines(swept), summarise(swept.sel(shape="ring"))
    assert np.allclose(ax.lines[0].get_xydata(), table[["rate", "mean"]])
    assert np.allclose([band(ax, x) for x in table.rate], table[["low", "high"]])
    assert np.isnan(ax.lines[1].get_ydata()[2]) and key(ax) == ["ring", "star"]


def test_a_share_has_the_exact_interval():
    happened = xr.DataArray([[1, 1, 1, 1], [1, 0, 0, 0]], dims=["x", "replicate"]) == 1
    ax = plot.lines(happened)
    for x, hits in enumerate([4, 1]):
        assert np.allclose(band(ax, x), stats.binomtest(hits, 4).proportion_ci())


@pytest.mark.parametrize(
    ("values", "scale"),
    [
        ([0, 0.5, 1], "linear"),
        (np.linspace(0, 1, 21), "linear"),
        ([1, 2, 4, 8], "log"),
        ([0, 1e-3, 1e-1], "symlog"),
        ([-1, 1, 10, 100], "linear"),
        ([1, 10, np.inf], "linear"),
        ([3], "linear"),
    ],
)
def test_the_axis_suits_its_values(values, scale):
    data = xr.DataArray(np.ones((len(values), 2)), {"x": values, "y": [1, 2]})
    for ax in (plot.lines(data, x="x"), plot.heatmap(data)):
        ax.figure.draw_without_rendering()
        assert ax.get_xscale() == scale


def test_each_cell_of_a_heatmap_lies_around_its_point(swept, key):
    ax = plot.heatmap(swept.isel(rate=[3, 0, 2, 1]))
    mesh = ax.collections[0]
    assert np.allclose(mesh.get_array().filled(np.nan), swept.mean("replicate").T, equal_nan=True)
    edges = mesh.get_coordinates()[0, :, 0]
    assert (edges[:-1] < swept.rate.values).all() and (swept.rate.values < edges[1:]).all()
    assert key(ax) == ["no result"]


def test_a_heatmap_shows_the_commonest_category(key):
    runs = [[["a", "b", "b"], ["", "", "a"]], [["", "", ""], ["c", "a", "a"]]]
    ax = plot.heatmap(xr.DataArray(runs, dims=["x", "y", "replicate"]), colours={"b": "red"})
    assert ax.collections[0].get_array().tolist() == [[1, None], [0, 0]]
    assert ax.collections[0].to_rgba(1) == (1, 0, 0, 1) and key(ax) == ["b", "a", "no result"]


def test_a_table_is_drawn_as_it_is_printed():
    ax = plot.heatmap(pd.DataFrame([[1, -2, 3], [4, 5, 6]], ["p", "q"], ["u", "v", "w"]))
    assert [text.get_text() for text in ax.get_xticklabels()] == ["u", "v", "w"]
    assert ax.yaxis_inverted() and ax.collections[0].norm(0) == 0.5
    assert plot.heatmap(xr.DataArray(np.eye(2), dims=["row", "column"])).get_xlabel() == "Column"


def test_what_cannot_be_drawn_is_refused_with_its_mend(swept):
    for draw, message in [
        (lambda: plot.heatmap(swept.expand_dims(b=[1, 2])), r"choose with \.sel"),
        (lambda: plot.lines(swept, x="rat"), "did you mean 'rate'"),
        (lambda: plot.lines(swept.astype(str)), "needs numbers"),
        (lambda: plot.lines(xr.Dataset({"a": swept, "b": swept})), "from: a, b"),
        (lambda: plot.series(swept), "over time"),
    ]:
        with pytest.raises(ValueError, match=message):
            draw()


def test_numbers_are_written_as_a_reader_would():
    written = [number(x) for x in (5000.0, 0.1 + 0.2, 2.5e-7, 1e-9, -3e8, 0, 999.7, 12345.6)]
    assert written == ["5000", "0.3", "2.5×10⁻⁷", "10⁻⁹", "−3×10⁸", "0", "999.7", "12346"]


def test_a_share_leaves_failed_runs_out_and_keeps_its_interval():
    def measure(p, rng):
        replicate = rng.bit_generator.seed_seq.spawn_key[0]
        status = "lost" if replicate < p.failures else "ok"
        return {"fate": "coexist", "both": True, "status": status}

    with pytest.warns(RuntimeWarning, match="9 of 18 runs"):
        result = mw.sweep(measure, {"failures": 0}, over={"failures": [0, 3, 6]}, replicates=6)
    for share in (result.both, (result.fate == "coexist").where(result.status == "ok")):
        ax = plot.lines(share)
        np.testing.assert_array_equal(ax.lines[0].get_ydata(), [1, 1, np.nan])
        assert np.allclose([band(ax, 0), band(ax, 3)], [(0.025 ** (1 / n), 1) for n in (6, 3)])
        assert ax.figure.get_supxlabel() == "Left out: 9 of 18 results"
        assert share_interval(share[1]) == pytest.approx((1, 0.025 ** (1 / 3), 1, 3))
        assert bootstrap_interval(np.mean, share[1]) == (1, 1, 1, 3)


@pytest.mark.parametrize("close", [[-1.0003, -1.0002, -1.0001], 1e-7 + 1e-15 * np.arange(3)])
def test_close_values_get_labels_that_differ(close, key):
    data = xr.DataArray(np.ones((3, 3, 3)), {"a": close, "b": close, "c": close})
    lines, cells = plot.lines(data, x="a"), plot.heatmap(data[0])
    for ticks in (lines.get_xticklabels(), cells.get_xticklabels(), cells.get_yticklabels()):
        assert len({tick.get_text() for tick in ticks}) == 3
    assert len(set(key(lines))) == 6


def test_a_key_can_be_moved_as_in_matplotlib(swept, run, key):
    for ax in (plot.lines(swept), plot.heatmap(swept), plot.series(run)):
        before = key(ax)
        ax.legend(loc="lower left")
        ax.figure.draw_without_rendering()
        assert key(ax) == before != []
    ax = plot.lines(swept + 1, ax=plot.lines(swept))
    ax.axhline(1, label="limit")
    assert ax.get_legend_handles_labels()[1] == ["limit", "ring", "star"]


def test_lines_run_along_a_column_of_a_table():
    values = xr.DataArray([30, 10, 20], {"K": ("sample", [3, 1, 2])}, "sample")
    assert plot.lines(values, x="K").lines[0].get_xydata().tolist() == [[1, 10], [2, 20], [3, 30]]
