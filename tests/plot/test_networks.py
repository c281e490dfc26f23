import itertools
import subprocess
import sys

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from matplotlib.backends.backend_pdf import PdfPages
from matplotlib.collections import LineCollection
from matplotlib.quiver import Quiver
from scipy.spatial.distance import cdist

from metaweb_utils import FoodWeb, Landscape, plot

CHAIN = FoodWeb(np.eye(3, k=-1), ["plant", "grazer", "$hunter$"])


def drawn(ax, kind):
    return [item for item in ax.collections if isinstance(item, kind)]


def test_matplotlib_is_loaded_only_for_a_picture():
    code = (
        "import sys, metaweb_utils as mw; assert 'matplotlib' not in sys.modules; mw.plot.web;"
        "assert 'metaweb_utils.report' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


def test_a_picture_leaves_the_settings_alone_and_uses_the_axes_given():
    with plt.rc_context({"font.size": 17}):
        ax, before = plt.subplots()[1], dict(plt.rcParams)
        assert plot.web(CHAIN, ax=ax) is ax and plot.web(CHAIN) is not ax
        assert dict(plt.rcParams) == before


def test_a_plain_savefig_embeds_truetype_fonts(tmp_path):
    with plt.rc_context({"pdf.fonttype": 3}):
        figure = plot.landscape(Landscape.ring(4)).figure
        figure.savefig(tmp_path / "map.pdf")
        # A file of several pages embeds its fonts later, so all of it follows the user's settings.
        with PdfPages(tmp_path / "pages.pdf") as pages:
            pages.savefig(figure)
        assert plt.rcParams["pdf.fonttype"] == 3
    saved = (tmp_path / "map.pdf").read_bytes()
    assert b"/FontFile2" in saved and b"/Type3" not in saved
    assert b"/FontFile2" not in (tmp_path / "pages.pdf").read_bytes()


def test_a_web_with_no_basal_species_is_not_drawn_in_one_row():
    ax = plot.web(FoodWeb(np.roll(np.eye(4), 1, axis=0)))
    assert sorted(ax.collections[0].get_offsets()[:, 1]) == [1, 2, 3, 4]
    assert not len(ax.get_yticks()) and "Not trophic levels" in ax.get_ylabel()


def test_species_stand_at_their_levels_under_their_names():
    heights = {text.get_text(): text.xy[1] for text in plot.web(CHAIN).texts}
    assert heights == {"plant": 1, "grazer": 2, r"\$hunter\$": 3}


def test_a_run_is_matched_by_name_at_its_end_and_summed_over_patches(key):
    values = [np.ones((3, 2)), [[0, 0], [0, 1], [1, 3]]]
    run = xr.DataArray(
        values, {"time": [0, 1], "species": list(CHAIN.names[::-1]), "patch": [1, 2]}
    )
    ax = plot.web(CHAIN, run)
    nodes, crosses = ax.collections[:2]
    assert nodes.get_sizes()[0] > nodes.get_sizes()[1]
    assert crosses.get_offsets()[:, 1].tolist() == [3]
    assert key(ax) == ["extinct", "abundance 1", "abundance 4"]


def test_mutualists_are_told_from_antagonists(key):
    web = FoodWeb([[0, 0, 0], [1, 0, 0], [1, 0, 0]], ["thyme", "bee", "slug"], mutualists=["bee"])
    assert key(plot.web(web)) == ["mutualist", "antagonist"]


@pytest.mark.parametrize("count", [1, 5, 30, 180])
def test_every_species_is_named_and_no_names_overlap(count):
    eats = np.tril(np.random.default_rng(count).random((count, count)) < 3 / count, -1)
    ax = plot.web(FoodWeb(eats, [f"Daphnia sp. {n}" for n in range(count)]))
    ax.figure.draw_without_rendering()
    boxes = [text.get_window_extent().padded(-0.5) for text in ax.texts]
    assert len(boxes) == count
    assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))


@pytest.mark.parametrize(
    ("abundance", "message"),
    [
        ([1, 2], "3, not 2"),
        ([1, -1, 1], "negative"),
        ({"plant": 1, "grazr": 1}, "did you mean 'grazer'"),
        ({"plant": 1}, "no value for the species 'grazer'"),
        (xr.DataArray([1, 1, 1, 0], {"species": [*CHAIN.names, "plant"]}), "a species twice"),
        (xr.DataArray(np.ones((3, 2)), dims=["species", "replicate"]), "average"),
    ],
)
def test_abundances_that_do_not_fit_are_refused(abundance, message):
    with pytest.raises(ValueError, match=message):
        plot.web(CHAIN, abundance)


@pytest.mark.parametrize(
    "landscape",
    [Landscape.ring(50), Landscape.grid(3, 4), Landscape.grid(5, 2), Landscape.chain(25)],
    ids=repr,
)
def test_in_regular_landscapes_the_nearest_patches_are_the_linked_ones(landscape):
    places = plot.landscape(landscape).collections[0].get_offsets()
    distances = cdist(places, places) + 1e9 * np.eye(len(places))
    assert np.allclose(distances[landscape.links], distances.min())


def test_routes_show_their_weights_and_their_direction(key):
    weights = [[0, 2, 0], [2, 0, 0], [5, 0, 0]]
    ax = plot.landscape(Landscape.weighted(weights), positions=[[0, 0], [1, 0], [0, 1]])
    (routes,), (arrows,) = drawn(ax, LineCollection), drawn(ax, Quiver)
    assert routes.get_linewidths()[0] < routes.get_linewidths()[1]
    assert arrows.N == 1 and arrows.U[0] == 0 and arrows.V[0] < 0
    assert key(ax) == ["weight 2", "weight 5"]


def test_patches_are_coloured_by_category_or_number(key):
    ax = plot.landscape(Landscape.star(4), ["wet", "dry", "wet", ""], colours={"wet": "blue"})
    assert key(ax) == ["wet", "dry", "no value"]
    assert ax.collections[0].get_facecolors()[[0, 2]].tolist() == [[0, 0, 1, 1]] * 2
    bar = plot.landscape(Landscape(np.zeros((3, 3))), [1, np.nan, 7]).figure.axes[1]
    assert bar.get_ylim() == (1, 7)
    assert len(plot.landscape(Landscape([[0]]), [3]).texts) == 1
