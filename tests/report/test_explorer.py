import asyncio
import re
import weakref

import pytest
from matplotlib.figure import Figure

from metaweb_utils.adaptive_hybrid import Params
from metaweb_utils.report import Preset, View, explore
from metaweb_utils.report.explorer import Explorer, caption, control, read_value

FIELDS = ["connectance", "n_species", "extinction", "adaptation_rate"]
PRESETS = {"Fast": Preset("Look <here>", adaptation_rate=900.0, mutualism=0.25, time=2.0)}
PRESETS |= {"Rare": Preset("", seed=20), "Usual": Preset("")}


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
    explorer.figures = figures
    return explorer


def test_a_control_redraws_the_picture_and_its_number(explorer, calls):
    before = bytes(explorer.picture.value)
    explorer.controls["connectance"].value = 0.1 + 0.2
    assert calls[-1] == (Params(connectance=0.3), 1, 5.0)
    assert bytes(explorer.picture.value) != before
    assert "&lt;0.3&gt;" in explorer.headline.value and "0.3" not in explorer.status.value


def test_a_preset_draws_once_and_reset_undoes_it(explorer, calls):
    explorer.buttons["Fast"].click()
    assert calls[1:] == [(Params(adaptation_rate=900, mutualism=0.25), 1, 2.0)]
    assert explorer.controls["adaptation_rate"].value == 900
    assert "Look &lt;here&gt;" in explorer.note.value
    explorer.buttons["New community"].click()
    assert calls[-1][1] != 1
    explorer.buttons["Reset"].click()
    assert calls[-1] == calls[0]


def test_a_preset_keeps_the_community_unless_it_names_its_own(explorer, calls):
    explorer.controls["seed"].value = 5
    for label in ("Fast", "Rare", "Fast", "Reset", "Fast"):
        explorer.buttons[label].click()
        assert explorer.controls["seed"].value == calls[-1][1]
    assert [seed for _, seed, _ in calls[2:]] == [5, 20, 5, 1, 1]


def test_a_preset_undoes_the_last_one_and_keeps_what_the_reader_set(explorer, calls):
    for name, value in {"n_species": 8, "adaptation_rate": 2, "seed": 5}.items():
        explorer.controls[name].value = value
    for label in ("Fast", "Rare", "Usual"):
        explorer.buttons[label].click()
        assert explorer.controls["n_species"].value == calls[-1][0].n_species
    assert calls[-3:] == [
        (Params(n_species=8, adaptation_rate=900, mutualism=0.25), 5, 2.0),
        (Params(n_species=8, adaptation_rate=2), 20, 5.0),
        (Params(), 5, 5.0),
    ]


def test_what_is_out_of_date_is_dimmed_or_removed(explorer):
    def dimmed():
        return ["metaweb-stale" in part._dom_classes for part in (explorer.note, explorer.result)]

    explorer.buttons["Fast"].click()
    assert dimmed() == [False, False]
    explorer.controls["connectance"].value = 0.3
    assert dimmed() == [True, False]
    explorer.controls["n_species"].value = 7
    explorer.buttons["Fast"].click()
    assert dimmed() == [True, True] and not explorer.code.value
    assert "&lt;0.3" not in explorer.headline.value
    explorer.buttons["Reset"].click()
    assert dimmed() == [False, False] and explorer.code.value and "Fast" not in explorer.note.value


def test_a_views_choices_follow_the_parameters():
    def draw(params, patch, name):
        shown.append((patch, name))
        return Figure((1, 1))

    shown, presets = [], {"Big": Preset("", n_species=30, patch=25, name="s29")}
    views = {
        "patch": View(8, "", lambda params: (1, params.n_species)),
        "name": View("s1", "", options=lambda params: [f"s{n}" for n in range(params.n_species)]),
    }
    explorer = Explorer(draw, Params(), ["n_species"], presets, views, None)
    patch, name = explorer.controls["patch"], explorer.controls["name"]
    explorer.buttons["Big"].click()
    assert (patch.value, patch.max, name.value) == (25, 30, "s29")
    explorer.controls["n_species"].value = 4
    assert (patch.value, patch.max, name.value, len(name.options)) == (4, 4, "s1", 4)
    assert shown == [(8, "s1"), (25, "s29"), (4, "s1")]


def test_labels_have_true_subscripts():
    assert re.fullmatch('mutualism, <i>p</i><span .*sub">M</span>', caption("mutualism", "p_M"))
    assert re.fullmatch('<i>d</i><span .*sub">S</span>', caption("d_S"))
    assert caption("n_patches") == "number of patches"


def test_a_slider_shows_the_value_that_is_used():
    assert control("", View(5000.0, "", (0.5, 5000), log=True)).readout_format == ".2r"
    assert control("", View(0.125, "", (0, 10))).readout_format == ".3f"
    slider = control("", View(1e-7, "", (1e-9, 1e4), log=True))
    assert slider.readout_format == ".0e"
    slider.value = 10**3.1
    assert (read_value(slider), slider.readout_format) == (1260, ".3r")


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
