"""A refined map is the map of the full grid, for a fraction of the runs."""

import numpy as np
import pytest

import metaweb_utils as mw
from metaweb_utils.params import BaseParams, parameter
from metaweb_utils.sweep.run import listeners

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


class Place(BaseParams):
    x: float = parameter(0.0, "across", source="chosen")
    y: float = parameter(0.0, "up", source="chosen")
    radius: float = parameter(0.3, "of the disc", source="chosen")


def square(columns=65, rows=65):
    return {"x": np.linspace(0, 1, columns), "y": np.linspace(0, 1, rows)}


def disc(p, rng):
    distance = np.hypot(p.x - rng.uniform(0.3, 0.7), p.y - 0.5)
    inside = bool(distance < p.radius)
    return {
        "inside": inside,
        "word": "in" if inside else "out",
        "sides": ("side", [p.x > 0.37, p.y > 0.81]),
        "distance": distance,
    }


@pytest.mark.parametrize("by", ["inside", ["word", "sides"]])
@pytest.mark.parametrize("shape", [(33, 33), (50, 23), (40, 1), (3, 3)])
def test_it_equals_the_full_grid_in_every_map_and_replicate(by, shape):
    options = {"over": {"radius": [0.2, 0.4], **square(*shape)}, "replicates": 2, "seed": 3}
    full = mw.sweep(disc, Place(), workers=1, **options)
    refined = mw.refine(disc, Place(), by=by, coarse=5, **options)
    mapped = [*np.atleast_1d(by), "status"]
    assert refined[mapped].identical(full[mapped])
    assert all(refined[name].dtype == full[name].dtype for name in mapped[:-1])
    assert refined.distance.equals(full.distance.where(refined.computed))


def test_the_runs_grow_with_the_length_of_the_border_and_not_with_the_area():
    calls = []

    def counted(p, rng):
        calls.append((p.x, p.y))
        return disc(p, rng)

    refined = mw.refine(counted, Place(), over=square(161, 161), by="inside", workers=1)
    assert len(calls) == len(set(calls)) == refined.computed.sum() < 1.2 * 41**2


@pytest.mark.parametrize("slope", [0, 0.37, 1])
def test_a_band_one_cell_wide_is_followed_from_the_region_that_it_leaves(slope):
    def comet(p, rng):
        return {"lit": p.x < 0.1 or abs(64 * p.y - 3 - round(slope * 64 * p.x)) < 0.5}

    refined = mw.refine(comet, Place(), over=square(), by="lit", coarse=9)
    assert refined.lit.equals(mw.sweep(comet, Place(), over=square()).lit)
    assert refined.computed.mean() < 0.25


def test_an_island_between_the_coarse_cells_needs_a_finer_start():
    def speck(p, rng):
        return {"lit": (64 * p.x, 64 * p.y) == (20, 20)}

    found = [mw.refine(speck, Place(), over=square(), by="lit", coarse=n).lit for n in (9, 17)]
    assert [lit.sum() for lit in found] == [0, 1]


def test_a_smooth_number_is_mapped_to_within_its_margin():
    def cliff(p, rng):
        return {"height": np.tanh(20 * (p.x + 0.5 * p.y - 0.7))}

    refined = mw.refine(cliff, Place(), over=square(), by={"height": 0.05}, coarse=9)
    assert 0 < abs(refined.height - mw.sweep(cliff, Place(), over=square()).height).max() <= 0.05
    assert refined.computed.mean() < 0.4


def test_failures_and_undefined_results_have_borders_too():
    def patchy(p, rng):
        return {"status": "lost"} if p.x + p.y < 0.4 else {"value": None if p.y > 0.7 else 1}

    with pytest.warns(RuntimeWarning, match=r"runs of patchy failed \(lost") as caught:
        full = mw.sweep(patchy, Place(), over=square(33, 33))
        refined = mw.refine(patchy, Place(), over=square(33, 33), by="value", coarse=5)
    assert refined.drop_vars("computed").identical(full)
    assert f"of {refined.computed.sum().item()} runs" in str(caught[1].message)
    assert caught[1].filename == __file__


def test_text_may_be_undefined_in_the_first_cell():
    def named(p, rng):
        return {"word": "far" if p.x > 0.4 else None}

    refined = mw.refine(named, Place(), over=square(9, 9), by="word", coarse=3)
    assert refined.word.equals(mw.sweep(named, Place(), over=square(9, 9)).word)


@pytest.mark.parametrize(
    ("first", "others", "by", "words"),
    [
        ({"status": "lost"}, {"inside": 1}, "insde", "did you mean 'inside'"),
        ({"status": "lost"}, {"computed": 1}, "computed", "refine uses the name"),
        ({"word": None}, {"word": "far"}, {"word": 0.1}, "is text"),
    ],
)
def test_a_bad_request_is_refused_though_the_first_cell_hides_it(first, others, by, words):
    with pytest.raises(ValueError, match=words):
        mw.refine(lambda p, rng: others if p.x else first, Place(), over=square(9, 9), by=by)


def noted(p, rng):
    with open("runs", "a") as log:
        log.write("x")
    return disc(p, rng)


def test_it_shares_a_store_with_sweeps_and_does_not_depend_on_what_is_there(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    options = {"over": square(33, 33), "store": "store", "spot_check": False}

    def refined():
        return mw.refine(noted, Place(), by="inside", coarse=5, **options)

    first = refined()
    assert refined().identical(first)
    assert len((tmp_path / "runs").read_text()) == first.computed.sum()
    assert ((mw.open_store("store")[0].status == "ok") == first.computed).all()
    mw.sweep(noted, Place(), **options)
    assert len((tmp_path / "runs").read_text()) == 33 * 33
    assert refined().identical(first)
    first.to_netcdf("map.nc")


def test_a_report_is_told_only_of_real_runs(monkeypatch):
    heard = []
    monkeypatch.setitem(listeners, "test", lambda *told: heard.append(told))
    mw.refine(disc, Place(), over=square(33, 20), by="inside", coarse=5)
    ((work, result),) = heard
    assert result.distance.equals(mw.sweep(disc, Place(), over=work.grid.values).distance)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"by": "insde"}, "did you mean 'inside'"),
        ({"by": []}, "by must name"),
        ({"by": None}, "by must name"),
        ({"by": {"distance": -1}}, "at least 0"),
        ({"by": {"word": 0.1}}, "is text"),
        ({"coarse": 1}, "coarse must be"),
        ({"over": {"x": [0, 1]}}, "two axes"),
        ({"over": {"x": [0, 1], "y": [0, 2, 1]}}, "must rise or fall"),
    ],
)
def test_bad_requests_are_named_within_one_run(options, words):
    calls = []

    def counted(p, rng):
        calls.append(p)
        return disc(p, rng)

    with pytest.raises(ValueError, match=words):
        mw.refine(counted, Place(), **{"over": square(), "by": "inside"} | options)
    assert len(calls) <= 1
