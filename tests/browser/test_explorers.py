"""Each explorer, used as a reader would use it. Screenshots go to build/screenshots/."""

import re
from pathlib import Path

import nbformat
import pytest

from metaweb_utils.runner.catalogue import all_notebooks
from metaweb_utils.runner.check import compare

pytestmark = pytest.mark.browser
SCREENSHOTS = Path(__file__).parents[2] / "build" / "screenshots"
MODELS = [notebook for notebook in all_notebooks() if notebook.path.stem == "1_model"]
EXPLORES = re.compile(r"^explore\(", re.MULTILINE)
ERRORS = "[data-mime-type='application/vnd.jupyter.stderr']"
PIXELS = """image => image.decode().then(() => {
    const canvas = document.createElement("canvas");
    [canvas.width, canvas.height] = [image.naturalWidth, image.naturalHeight];
    canvas.getContext("2d").drawImage(image, 0, 0);
    return canvas.toDataURL();
})"""
SMALL = """
from metaweb_utils import adaptive_hybrid as hybrid, plot
from metaweb_utils.report import explore

def draw(params, seed):
    run = hybrid.simulate(params, seed)
    figure = plot.series(run).figure
    figure.suptitle(f"{float(run.abundance.sum())}")
    return figure

explore(draw, hybrid.Params(end_time=50), fields=["mutualism"])
"""
MODEL = """
import numpy as np
import metaweb_utils as mw
from metaweb_utils import plot
from metaweb_utils.report import explore

CROWDING = np.array([1, 0.5])

def logistic(x, p):
    return p.r_A * x * (1 - CROWDING * x)

def picture(run):
    figure = plot.series(run).figure
    figure.suptitle(f"{float(run.abundance.sum())}")
    return figure

model = mw.Model(logistic, ["alga", "moss"], {"r_A": 0.5})
explore(model, {"r_A": (0.1, 2)}, start=0.01, duration=20, picture=picture)
"""
SLOW_SWEEP = """
import time
import metaweb_utils as mw

def slow(params, rng):
    time.sleep(0.2)
    return {"x": 1.0}

mw.sweep(slow, {"a": 1}, replicates=20, workers=1).x.sum().item()
"""


class Reader:
    def __init__(self, page):
        self.page, self.box = page, page.locator(".metaweb-explorer")
        self.box.scroll_into_view_if_needed()
        self.code = self.box.locator(".metaweb-code pre")

    def view(self):
        """The code, the headline number and the picture."""
        picture = self.box.locator("img").evaluate(PIXELS, timeout=30_000)
        headline = self.box.locator("span[role=img]").get_attribute("aria-label")
        return self.code.inner_text(), headline, picture

    def wait_for_change(self, code):
        self.page.wait_for_function(
            "code => document.querySelector('.metaweb-code pre').innerText !== code", arg=code
        )
        return self.view()

    def drag_first_slider(self):
        track = self.box.locator(".noUi-base").first.bounding_box()
        handle = self.box.locator(".noUi-handle").first
        on_the_left = handle.bounding_box()["x"] < track["x"] + track["width"] / 2
        handle.hover()
        self.page.mouse.down()
        target = track["x"] + track["width"] * (0.9 if on_the_left else 0.1)
        self.page.mouse.move(target, track["y"], steps=10)
        self.page.mouse.up()
        return self.box.locator(".widget-slider label").first.inner_text()

    def screenshot(self, name):
        for theme in ("dark", "light"):
            self.page.emulate_media(color_scheme=theme)
            self.page.wait_for_function(
                f"document.body.dataset.jpThemeName.endsWith('{theme.title()}')"
            )
            self.page.wait_for_selector("#jupyterlab-splash", state="detached")
            self.box.screenshot(path=SCREENSHOTS / f"{name}_{theme}.png")


def last_output(page):
    assert page.locator(ERRORS).all_inner_texts() == []
    return page.locator(".jp-OutputArea-output").last


def run_cells(page, which, index):
    """Run the cells "above" this one, or else it and those "below"."""
    page.evaluate(f"jupyterapp.shell.currentWidget.content.activeCellIndex = {index}")
    page.evaluate(f"jupyterapp.commands.execute('notebook:run-all-{which}').then(() => null)")


def save_and_reopen(page, open_notebook, name):
    page.evaluate("jupyterapp.shell.currentWidget.context.save()")
    page.evaluate("jupyterapp.serviceManager.sessions.shutdownAll()")
    open_notebook(name, run=False)
    page.get_by_text("Loading widget").first.wait_for(state="detached")


@pytest.mark.parametrize("notebook", MODELS, ids=lambda notebook: notebook.paper)
def test_a_papers_explorer_from_its_sliders_to_reopening(open_notebook, lab, notebook):
    below = 1 + next(i for i, cell in enumerate(notebook.cells) if EXPLORES.search(cell["source"]))
    page = open_notebook(notebook.name, run=False)
    run_cells(page, "above", below)
    assert page.locator(ERRORS).all_inner_texts() == []
    reader = Reader(page)
    first = reader.view()

    label = reader.drag_first_slider()
    code, headline, picture = reader.wait_for_change(first[0])
    setting = re.search(label.split()[0].strip(",") + r"\w*=[^,)]+[,)]", code)
    assert setting and setting[0] not in first[0]
    assert headline != first[1] and picture != first[2]
    shown = reader.box.locator("label, .widget-readout").all_inner_texts()
    assert not re.search(r"_|<|e\+", " ".join(shown))
    assert headline not in reader.box.inner_text()

    reader.box.get_by_role("button", name="Reset").click()
    assert reader.wait_for_change(code) == first
    reader.screenshot(notebook.paper)

    # A preset's code, pasted under the explorer, changes no figure and no verdict below it.
    reader.box.locator(".widget-box").first.get_by_role("button").last.click()
    code = reader.wait_for_change(first[0])[0]
    insert = "cell => { jupyterapp.shell.currentWidget.model.sharedModel.insertCell(...cell) }"
    page.evaluate(insert, [below, {"cell_type": "code", "source": code}])
    run_cells(page, "below", below)
    assert page.locator(ERRORS).all_inner_texts() == []
    assert "xarray.Dataset" in page.locator(".jp-Cell").nth(below).inner_text()
    out = Path(lab["root_dir"], "notebooks", notebook.paper, "build")
    assert list(compare(notebook.name, out, Path(__file__).parents[1] / "expected")) == []

    save_and_reopen(page, open_notebook, notebook.name)
    page.get_by_text("model not found").first.wait_for(state="attached")
    assert page.get_by_text("model not found").filter(visible=True).count() == 0

    assert "xarray.Dataset" in last_output(open_notebook("pasted", [code])).inner_text()


@pytest.mark.parametrize("cell", [SMALL, MODEL], ids=["paper", "model"])
def test_the_copied_code_gives_the_data_in_a_new_notebook(open_notebook, cell):
    reader = Reader(open_notebook("small", [cell]))
    first = reader.view()
    reader.drag_first_slider()
    code, headline, picture = reader.wait_for_change(first[0])
    assert headline != first[1] and picture != first[2]
    subscript = reader.box.locator("label span").first
    assert subscript.evaluate("span => getComputedStyle(span).verticalAlign") == "sub"
    page = open_notebook("pasted", [code, "float(explored.abundance.sum())"])
    assert last_output(page).inner_text().strip() == headline


def test_a_reopened_notebook_shows_the_still_picture(open_notebook):
    page = open_notebook("saved", [SMALL])
    Reader(page).view()
    pictures = page.locator(".jp-OutputArea img:visible")
    assert pictures.count() == 1

    save_and_reopen(page, open_notebook, "saved")
    error = page.get_by_text("model not found")
    error.wait_for(state="attached")
    assert not error.is_visible()
    assert pictures.count() == 1 and pictures.evaluate("image => image.naturalWidth") > 500
    page.screenshot(path=SCREENSHOTS / "reopened.png")

    page.evaluate("jupyterapp.commands.execute('notebook:run-all-cells').then(() => null)")
    assert Reader(page).box.is_visible() and pictures.count() == 1


def test_a_progress_bar_leaves_nothing_in_a_reopened_notebook(open_notebook):
    page = open_notebook("swept", [SLOW_SWEEP], run=False)
    page.evaluate("void jupyterapp.commands.execute('notebook:run-all-cells')")
    output = page.locator(".jp-OutputArea").first
    output.get_by_text(re.compile(r"slow: +\d+%")).wait_for()
    output.get_by_text("20.0", exact=True).wait_for()
    save_and_reopen(page, open_notebook, "swept")
    output.get_by_text("20.0", exact=True).wait_for()
    assert "".join(output.locator(".jp-OutputArea-output").all_inner_texts()).strip() == "20.0"


def test_the_tour_reopens_without_an_error(open_notebook, lab):
    page = open_notebook("start_here")
    assert page.locator(ERRORS).all_inner_texts() == []
    save_and_reopen(page, open_notebook, "start_here")
    assert page.get_by_text("model not found").count() == 0
    assert "widget-view" not in Path(lab["root_dir"], "notebooks/start_here.ipynb").read_text()


def test_a_failed_run_dims_the_picture_and_takes_its_code_away(open_notebook):
    runaway = MODEL.replace("1 - CROWDING", "1 + CROWDING").replace("duration=20", "duration=5")
    reader = Reader(open_notebook("failing", [runaway]))
    reader.drag_first_slider()
    reader.box.get_by_text("The run failed").wait_for()
    opacity = "getComputedStyle(document.querySelector('.metaweb-explorer img').parentNode).opacity"
    reader.page.wait_for_function(f"{opacity} < 0.35")
    assert reader.code.count() == 0
    reader.box.screenshot(path=SCREENSHOTS / "failed.png")
    reader.box.get_by_role("button", name="Reset").click()
    reader.page.wait_for_function(f"{opacity} == 1")
    assert "'r_A': 0.5" in reader.code.inner_text()


def test_pictures_show_with_no_setup_and_later_figures_still_do(open_notebook):
    cells = ["import metaweb_utils as mw\nmw.plot.landscape(mw.Landscape.ring(4));"]
    page = open_notebook("bare", [*cells, "import matplotlib.pyplot as plt\nplt.plot([1, 2]);"])
    assert page.locator(".jp-RenderedImage img").count() == 2


def test_a_link_opens_the_manual_rendered(open_notebook):
    page = open_notebook("link", [nbformat.v4.new_markdown_cell("[Manual](../docs/plots.md)")])
    page.get_by_role("link", name="Manual").click()
    assert page.locator(".jp-MarkdownViewer h1").inner_text().startswith("Pictures and explorers")
