import asyncio
import weakref

import pytest
from matplotlib.figure import Figure

from metaweb_utils.adaptive_hybrid import Params
from metaweb_utils.report import Preset, View, explore
from metaweb_utils.report.explorer import Explorer

FIELDS = ["connectance", "n_species", "extinction", "adaptation_rate"]
PRESETS = {"Fast": Preset("Look <here>", adaptation_rate=900.0, mutualism=0.25, time=2.0)}


@pytest.fixture
def calls():
    return []


@pytest.fixture
def explorer(calls):
    def draw(params, seed, time):
        calls.append((params, seed, time))
        figure = Figure((1, 0.3))
        figure.suptitle(f"<{params.connectance}>")
        figures.add(figure)
        return figure

    figures = weakref.WeakSet()
    explorer = Explorer(draw, Params(), FIELDS, PRESETS, {"time": View(5.0, "t", (0, 9))}, 1)
    explorer.figures, explorer.draw = figures, draw
    return explorer


def test_a_control_redraws_the_picture_and_its_number(explorer, calls):
    before = bytes(explorer.picture.value)
    explorer.controls["connectance"].value = 0.1 + 0.2
    assert calls[-1] == (Params(connectance=0.3), 1, 5.0)
    assert bytes(explorer.picture.value) != before
    assert "&lt;0.3&gt;" in explorer.status.value


def test_a_preset_draws_once_and_reset_undoes_it(explorer, calls):
    explorer.buttons["Fast"].click()
    assert calls[1:] == [(Params(adaptation_rate=900, mutualism=0.25), 1, 2.0)]
    assert explorer.controls["adaptation_rate"].value == 900
    assert "Look &lt;here&gt;" in explorer.note.value
    explorer.buttons["New community"].click()
    assert calls[-1][1] != 1
    explorer.buttons["Reset"].click()
    assert calls[-1] == calls[0]


def test_the_code_shown_gives_the_same_view(explorer, calls):
    explorer.buttons["Fast"].click()
    explorer.controls["extinction"].value = "count_at_end"
    shown = calls.pop()
    calls.clear()
    exec(explorer.source, {"draw": explorer.draw})
    assert calls == [shown]


def test_an_impossible_setting_shows_its_reason_and_the_explorer_goes_on(explorer, calls):
    explorer.controls["n_species"].value = 7
    assert "n_species" in explorer.status.value and len(calls) == 1
    explorer.controls["n_species"].value = 8
    assert calls[-1][0].n_species == 8 and "Cannot" not in explorer.status.value


def test_a_burst_of_changes_is_drawn_once(explorer, calls):
    async def burst():
        for value in (0.2, 0.3, 0.4):
            explorer.controls["connectance"].value = value
        await asyncio.sleep(0.05)

    asyncio.run(burst())
    assert [params.connectance for params, *_ in calls] == [0.5, 0.4]


def test_old_figures_are_let_go(explorer):
    for seed in range(2, 62):
        explorer.controls["seed"].value = seed
    assert len(explorer.figures) <= 1


def test_a_mistake_in_the_drawing_fails_a_headless_run():
    with pytest.raises(ZeroDivisionError):
        explore(lambda params, seed: 1 / 0, Params(), fields=FIELDS)


def test_a_log_slider_does_not_pass_zero_off_as_its_lowest_value():
    views, presets = {"rate": View(1.0, "", (0.1, 10), log=True)}, {"Off": Preset("", rate=0.0)}
    explorer = Explorer(lambda params, rate: Figure((1, 1)), Params(), [], presets, views, None)
    slider = explorer.controls["rate"]
    explorer.buttons["Off"].click()
    assert (slider.description, slider.readout) == ("rate = 0", False)
    slider.value = 2
    assert (slider.description, slider.readout) == ("rate", True)
