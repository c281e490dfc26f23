"""The code that an explorer offers runs in an empty namespace, and gives what was drawn."""

import functools
import runpy
import sys

import numpy as np
import pytest
import xarray as xr
from IPython.core.interactiveshell import InteractiveShell
from matplotlib.figure import Figure

import metaweb_utils as mw
from metaweb_utils import adaptive_hybrid as hybrid
from metaweb_utils.report import View
from metaweb_utils.report.explorer import Explorer
from metaweb_utils.report.script import Script, Unwritable, code_for

MEADOW = mw.FoodWeb(np.eye(4, k=-2), ["thyme", "vetch", "bee", "slug"], mutualists=["bee"])
RATES = np.array([0.1, 1 / 3])


def pasted(source):
    exec(source, namespace := {})
    return namespace["explored"]


def copy_of(value):
    return pasted(Script().returning("(lambda copy: copy)", value))


@pytest.mark.parametrize("params", [hybrid.Params(n_species=6), hybrid.Params(web=MEADOW)])
def test_it_repeats_the_run_that_was_drawn(params):
    def data(params, seed, end):
        return hybrid.simulate(params.replace(end_time=end), seed, 3, times=np.linspace(0, end, 20))

    def draw(params, seed, end, colour):
        runs.append(data(params, seed, end))
        return Figure((1, 1))

    runs, views = [], {"end": View(5.0, "", (1, 9)), "colour": View("red", "")}
    explorer = Explorer(
        draw, params, ["threshold"], {}, views, 1, functools.partial(code_for, data)
    )
    explorer.controls["end"].value, explorer.controls["seed"].value = 7, 4
    assert pasted(explorer.source).identical(runs[-1]) and not runs[-1].equals(runs[0])


def test_pasted_code_leaves_a_notebooks_names_alone():
    def data(params):
        return saturating(params.mutualism) * np.sum(RATES)

    mine = dict.fromkeys(["params", "Params", "run", "data", "np", "saturating", "RATES"], "mine")
    exec(code_for(data, hybrid.Params(mutualism=0.25), seed=1), notebook := dict(mine))
    assert notebook.pop("explored") == data(hybrid.Params(mutualism=0.25))
    del notebook["__builtins__"], notebook["explorer_data"]
    assert notebook == mine


def test_by_default_it_makes_one_run_of_the_paper():
    params = hybrid.Params(n_species=4, end_time=5)
    explorer = Explorer(lambda params, seed: Figure((1, 1)), params, [], {}, {}, 3)
    assert pasted(explorer.source).identical(hybrid.simulate(params, 3))


def test_a_model_typed_in_a_notebook_is_copied_with_what_it_uses(monkeypatch):
    monkeypatch.setitem(sys.modules, "__main__", sys.modules["__main__"])  # the shell replaces it
    shell = InteractiveShell(user_ns={"Explorer": Explorer})
    for cell in [
        "from matplotlib.figure import Figure\nfrom metaweb_utils.params import *\nunit = 'cm'",
        "class Mine(BaseParams):\n    rate: float = parameter(1.0, 'r', source='paper')",
        "def draw(params, seed):\n    return Figure((1, 1), label=f'{params.rate * seed} {unit}')",
        "explorer = Explorer(draw, Mine(rate=2.5), ['rate'], {}, {}, 2)",
    ]:
        shell.run_cell(cell).raise_error()
    assert pasted(shell.user_ns["explorer"].source).get_label() == "5.0 cm"


def saturating(x, half=RATES[1]):
    return x / (half + x)


def test_functions_bring_their_helpers_constants_and_closures():
    scale, pair = 7, (lambda x: 2 * x, lambda x: 3 * x)

    def rates(x):
        return [scale * pair[1](saturating(x)) * np.exp(rate) + pair[0](x) for rate in RATES]

    assert copy_of(rates)(0.4) == rates(0.4)


def test_a_function_whose_file_was_edited_is_not_taken_for_another(tmp_path):
    (file := tmp_path / "mine.py").write_text("def growth(x):\n    return x\n")
    growth = runpy.run_path(str(file))["growth"]
    file.write_text("def loss(x):\n    return -x\n")
    with pytest.raises(Unwritable, match="source of growth"):
        copy_of(growth)


@pytest.mark.parametrize(
    "value",
    [
        (1,),
        {"it's": [None, float("inf"), np.float64(0.1)]},
        MEADOW,
        mw.Landscape.ring(5),
        mw.Landscape.weighted([[0, 2], [0, 0]]),
        np.geomspace(0.1, 30, 12),
        xr.DataArray([1.0, 2.0], {"species": ["a", "b"]}),
    ],
    ids=lambda value: type(value).__name__,
)
def test_values_come_back_the_same(value):
    assert np.all(copy_of(value) == value)


def test_what_cannot_be_written_is_said_to_be_so():
    with pytest.raises(Unwritable, match="Generator"):
        copy_of(np.random.default_rng(0))
    explorer = Explorer(
        lambda params: Figure((1, 1)),
        hybrid.Params(),
        [],
        {},
        {},
        None,
        lambda _: copy_of(object()),
    )
    assert explorer.source.startswith("# There is no code to copy")
