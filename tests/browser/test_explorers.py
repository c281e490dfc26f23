"""Each explorer, used as a reader would use it. Screenshots go to build/screenshots/."""

import re
from pathlib import Path

import pytest

from metaweb_utils.runner.catalogue import all_notebooks

pytestmark = pytest.mark.browser
SCREENSHOTS = Path(__file__).parents[2] / "build" / "screenshots"
MODELS = [notebook for notebook in all_notebooks() if notebook.path.stem == "1_model"]
PIXELS = """image => image.decode().then(() => {
    const canvas = document.createElement("canvas");
    [canvas.width, canvas.height] = [image.naturalWidth, image.naturalHeight];
    canvas.getContext("2d").drawImage(image, 0, 0);
    return canvas.toDataURL();
})"""
EVALUATE = """async code => {
    let printed = "";
    const kernel = jupyterapp.shell.currentWidget.sessionContext.session.kernel;
    const future = kernel.requestExecute({code});
    future.onIOPub = message => printed += message.content.text ?? message.content.evalue ?? "";
    await future.done;
    return printed.trim();
}"""


class Reader:
    def __init__(self, page):
        self.page, self.box = page, page.locator(".metaweb-explorer")
        self.box.scroll_into_view_if_needed()
        self.code = self.box.locator(".metaweb-code pre")
        self.status = self.box.locator(".metaweb-status")

    def view(self):
        """The code, the headline number and the picture."""
        picture = self.box.locator("img").evaluate(PIXELS)
        return self.code.inner_text(), self.status.inner_text().strip(), picture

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


@pytest.mark.parametrize("notebook", MODELS, ids=lambda notebook: notebook.paper)
def test_a_slider_changes_the_picture_and_the_numbers(open_notebook, notebook):
    page = open_notebook(notebook.name)
    assert page.locator("[data-mime-type='application/vnd.jupyter.stderr']").all_inner_texts() == []
    reader = Reader(page)
    first = reader.view()

    label = reader.drag_first_slider()
    code, headline, picture = reader.wait_for_change(first[0])
    assert re.search(rf"{label.split()[0]}\w*=", code)
    assert headline != first[1] and picture != first[2]
    # The code on show, run afresh, must give the numbers on show.
    imports, call = code.split("\n")
    again = page.evaluate(EVALUATE, f"{imports}\nprint({call}.get_suptitle())")
    assert again.split() == headline.split()

    reader.box.get_by_role("button", name="Reset").click()
    assert reader.wait_for_change(code) == first
    reader.screenshot(notebook.paper)
