import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import metaweb_utils as mw
from metaweb_utils import plot
from metaweb_utils import spatial_predictability as spatial
from metaweb_utils.report import Preset, explore
from metaweb_utils.report import explorer as module

CROWDING = np.array([1.0, 0.5])


def logistic(x, p):
    return p.r * x * (1 - CROWDING * x / p.k)


@pytest.fixture
def shown(monkeypatch):
    """Calls `explore`, and gives the explorer that it made."""
    made, original = [], module.Explorer
    monkeypatch.setattr(module, "Explorer", lambda *a: made.append(original(*a)) or made[-1])
    return lambda *arguments, **options: explore(*arguments, **options) or made[-1]


@pytest.fixture
def model():
    return mw.Model(logistic, ["alga", "moss"], {"r": 1, "k": 2})


def pasted(explorer):
    exec(explorer.source, namespace := {})
    return namespace["explored"]


def test_the_code_carries_a_changing_world(shown, model):
    runs, seasons = [], mw.forcing([0, 2], [20, 40], period=4)
    noisy = model.replace(
        parameters={"r": mw.noise(1, "sd", tau=1), "sd": 0.1, "k": seasons},
        variance=lambda x, p: 0.1 * x,
        outputs={"total": lambda x, p: x.sum()},
    )
    options = {"start": 9, "duration": 5, "picture": lambda x: runs.append(x) or plot.series(x)}
    explorer = shown(noisy, {"sd": (0, 1)}, **options)
    explorer.controls["seed"].value = 7
    explorer.controls["sd"].value = 0.5
    assert pasted(explorer).equals(runs[-1]) and runs[-1].r.std() > 2 * runs[-2].r.std()
    assert not runs[0].r.equals(runs[1].r)


def test_a_slider_changes_the_run_and_the_code_gives_it(shown, model):
    explorer = shown(model, {"k": (1, 6), "r": (0.01, 10)}, start=0.1, duration=40)
    assert list(explorer.controls) == ["k", "r"] and hasattr(explorer.controls["r"], "base")
    before = bytes(explorer.picture.value)
    explorer.controls["k"].value = 3.5
    assert bytes(explorer.picture.value) != before
    assert "2 of 2 species alive" in explorer.headline.value
    assert np.allclose(pasted(explorer).abundance[-1, :, 0], [3.5, 7], rtol=1e-4)


def test_the_code_carries_landscape_movement_events_and_seed(shown, model):
    def picture(run):
        runs.append(run)
        return plot.series(run)

    runs = []
    ring = model.replace(
        landscape=mw.Landscape.ring(3),
        movement=lambda here, there, p: p.d,
        parameters={"d": 0.1, "k": mw.per_patch([1, 2, 3])},
        threshold=1e-6,
    )
    events = [
        mw.events.remove(2, patch="patch 3"),
        mw.events.add(3, ["alga", "moss"], 0.5),
        mw.events.change(4, r=2),
    ]
    options = {"start": lambda rng: rng.random(2), "duration": 5, "events": iter(events)}
    explorer = shown(ring, ["d"], picture=picture, presets={"Still": Preset("", d=0.0)}, **options)
    explorer.controls["seed"].value = 7
    explorer.buttons["Still"].click()
    texts = dict.fromkeys(["equations", "movement", "start"], "")  # exec keeps no source
    assert pasted(explorer).assign_attrs(texts).identical(runs[-1].assign_attrs(texts))
    assert not runs[0].equals(runs[1]) and not runs[1].equals(runs[2])


def test_traits_are_drawn_and_a_failed_run_says_why(shown):
    def runaway(x, p):
        return p.r * x[0] ** 2, -1

    model = mw.Model(runaway, ["alga"], {"r": 0.0}, traits=["effort"])
    explorer = shown(model, {"r": [0, 0.1, 5]}, start=[1, 0], duration=2)
    assert [ax.get_ylabel() for ax in explorer._draw(None, r=0).axes] == ["Abundance", "Effort"]
    explorer.controls["r"].value = 5
    assert "The run failed" in explorer.status.value


@pytest.mark.parametrize(
    ("sliders", "options", "message"),
    [
        ({"K": (1, 2)}, {"duration": 1}, "did you mean 'k'"),
        ({"k": (2, 1)}, {"duration": 1}, "low < high"),
        ({"k": 3}, {"duration": 1}, "low < high"),
        (["k"], {}, "give start= and duration="),
        (["k"], {"duraton": 1}, "did you mean 'duration'"),
        (["many"], {"duration": 1}, "holds several values"),
        (["k"], {"duration": 1, "picture": lambda run: None}, "must return a figure"),
        (["k"], {"duration": 1, "fields": ["r"]}, "second argument"),
    ],
)
def test_mistakes_are_named(sliders, options, message):
    model = mw.Model(logistic, 2, {"r": 1, "k": 2, "many": [1, 2]})
    with pytest.raises((ValueError, TypeError), match=message):
        explore(model, sliders, start=1, **options)


@pytest.mark.filterwarnings("error")
def test_a_species_that_dies_away_is_not_called_alive(shown):
    model = mw.Model(lambda x, p: x * (p.r * np.array([1, -1]) - x), 2, {"r": 1})
    explorer = shown(model, ["r"], start=0.5, duration=25)
    assert "1 of 2 species alive at the end, and 1 dying away" in explorer.headline.value
    assert "threshold=" in explorer._draw(None, r=1).get_supxlabel()
    explorer = shown(model, ["r"], start=0.5, duration=25, threshold=1e-30)
    assert '"2 of 2 species alive at the end"' in explorer.headline.value


def test_a_picture_of_ones_own_warns_only_once_of_dying_away(shown):
    model = mw.Model(lambda x, p: x * (p.r * np.array([1, -1]) - x), 2, {"r": 1})
    with pytest.warns(UserWarning, match="dying away"):
        explorer = shown(model, ["r"], start=0.5, duration=25, picture=plot.series)
    before = bytes(explorer.picture.value)
    explorer.controls["r"].value = 1.5
    assert bytes(explorer.picture.value) != before and "dying" not in explorer.status.value


def test_a_slider_that_can_do_nothing_gives_the_warning_of_a_sweep(shown):
    model = mw.Model(logistic, 2, {"r": 1, "k": 2, "unused": 1})
    with pytest.warns(UserWarning) as of_sweep:
        model.sweep(over={"unused": [1, 2]}, start=1, duration=1)
    with pytest.warns(UserWarning) as of_slider:
        shown(model, ["r", "unused"], start=1, duration=1)
    assert [str(w.message) for w in of_slider] == [str(of_sweep[0].message)]


def test_the_code_keeps_the_meaning_of_an_events_labels(shown, model):
    events = [mw.events.change(1, k=pd.Series({"moss": 1, "alga": 5}))]
    model = model.replace(parameters={"k": [2, 2]})
    explorer = shown(model, ["r"], start=1, duration=40, events=events)
    assert np.allclose(pasted(explorer).abundance[-1, :, 0], [5, 2], rtol=1e-4)


def test_a_papers_explorer_offers_the_call_that_it_is_given(shown):
    params = spatial.Params(n_species=4, n_patches=2)
    options = {"fields": ["coupling"], "data": spatial.community, "seed": 3}
    explorer = shown(lambda params, seed: Figure((1, 1)), params, **options)
    explorer.controls["coupling"].value = 10
    assert pasted(explorer).identical(spatial.community(params.replace(coupling=10.0), 3))
