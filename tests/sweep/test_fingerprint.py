"""A fingerprint changes with what a measure depends on, and with nothing else."""

import gc
import importlib
import shutil
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

import metaweb_utils as mw
from metaweb_utils.imports import ROOT, path_of
from metaweb_utils.sweep.fingerprint import Fingerprint, _summary, source_digests
from sweep.toy import Params

CELL = """
import dataclasses, functools, threading
import networkx as nx, numba, numpy as np, pandas as pd, xarray as xr
from math import sin as wave
from scipy.stats import norm
from metaweb_utils.networks.foodweb import FoodWeb
from metaweb_utils.params import BaseParams

UNUSED = 100
SCALE = 101
TABLE = np.array([102.0])
FRAME = pd.DataFrame({"a": [103], "b": ["x"]})
ARRAY = xr.DataArray([104], coords={"k": [0]})
GRAPH = nx.path_graph(105)
CONFIG = {"names": {"a", "b", "c"}, "depth": [106]}
WEB = FoodWeb(np.eye(2, k=-1), ["plant", "107"])
LOCK, LOG, TALLY, CALLS = threading.Lock(), [], {"n": 0}, 0

class Mine(BaseParams):
    rate: float = 1.0

    @property
    def twice(self):
        return 108 * self.rate

@dataclasses.dataclass(slots=True)
class Shape:
    width: int

    @staticmethod
    def area():
        return 109

SHAPE, MINE = Shape(110), Mine(rate=111.0)

@numba.njit
def compiled():
    return 112

@functools.cache
def recursive(n):
    return recursive(n - 1) if n else 113

def make(enclosed):
    def measure(params, rng, default=114, *, keyword=115, bound=None):
        global CALLS
        CALLS += 1
        TALLY["n"] += 1
        with LOCK:
            LOG.append(rng)
        assert WEB.basal[0] and GRAPH.degree[0] and ARRAY.sel(k=0) and len(FRAME.a)
        values = [SCALE * x for x in TABLE], CONFIG, SHAPE.area(), MINE.twice, enclosed
        return values, compiled, recursive(2), wave(116), np.exp(1), norm.cdf(0)

    measure.batch = lambda params, rngs: 117
    return measure

measure = functools.partial(make(118), bound=119)
"""


def defined(source, filename="cell"):
    namespace = {"__name__": "__main__"}
    exec(compile(source, filename, "exec"), namespace)
    return namespace["measure"]


@pytest.mark.parametrize(
    "old, new",
    [(str(number), "99") for number in range(101, 120)]
    + [("import sin", "import cos"), ("np.exp", "np.log"), ("SCALE * x", "SCALE + x")],
)
def test_any_input_changes_it(old, new):
    assert Fingerprint(defined(CELL.replace(old, new))).hex != Fingerprint(defined(CELL)).hex


def test_position_unused_names_and_running_leave_it_alone():
    measure = defined("\n# moved\n" + CELL.replace("100", "99"), "another cell")
    measure(None, None)
    assert Fingerprint(measure).hex == Fingerprint(defined(CELL)).hex


def test_it_is_the_same_in_another_process(python):
    code = CELL + "from metaweb_utils.sweep.fingerprint import *; print(Fingerprint(measure).hex)"
    output = python(code, PYTHONHASHSEED="random").communicate()[0]
    assert output.strip() == Fingerprint(defined(CELL)).hex


@pytest.mark.parametrize(
    "source",
    [
        "import helpers\ndef measure(): return helpers.rate()",
        "import helpers\ndef measure(module=helpers): return module.rate()",
        "def measure():\n from helpers import rate\n return rate()",
        "def measure():\n import helpers\n return helpers.rate()",
    ],
)
def test_it_follows_the_users_own_modules(source, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    found = []
    for rate in ("1", "200", "1"):
        (tmp_path / "helpers.py").write_text(f"RATE = {rate}\ndef rate(): return RATE")
        found.append(Fingerprint(defined(source)).hex)
        del sys.modules["helpers"]
    assert found[0] == found[2] != found[1]


def test_an_open_npz_file_counts_by_its_arrays(tmp_path):
    found = []
    for number, value in enumerate([1, 2, 1]):
        np.savez(tmp_path / f"{number}.npz", rates=[value])
        with np.load(tmp_path / f"{number}.npz") as data:
            found.append(Fingerprint(lambda: data["rates"]).hex)
    assert found[0] == found[2] != found[1]


def test_a_users_own_params_count_the_same_before_and_after_use(python):
    code = "from sweep.toy import *\nfrom metaweb_utils.sweep.fingerprint import *\n"
    Params(rate=2.0).model_dump()
    output = python(code + "print(Fingerprint(Params).hex)").communicate()[0]
    assert output.strip() == Fingerprint(Params).hex


def test_what_cannot_be_recorded_is_named(tmp_path):
    numbers = (n for n in range(3))
    with pytest.raises(ValueError, match="cannot record 'numbers', which <lambda> uses"):
        mw.sweep(lambda params, rng: {"n": next(numbers)}, Params(), store=tmp_path)


def test_it_follows_the_package_files_that_a_model_imports(python, tmp_path):
    package = tmp_path / "metaweb_utils"
    shutil.copytree(Path(mw.__file__).parent, package, ignore=shutil.ignore_patterns("*.nb?"))
    (package / "fifth.py").write_text("from . import Model, middle\nmeasure = lambda: 1")
    (package / "middle.py").write_text("def f():\n from metaweb_utils.kernels.deep import RATE")
    deep = package / "kernels/deep.py"
    deep.write_text("RATE = 1")

    def fingerprint(then=""):
        code = "from metaweb_utils import fifth; from metaweb_utils.sweep.fingerprint import *\n"
        output, errors = python(
            f"{code}{then}\nprint(Fingerprint(fifth.measure).hex)"
        ).communicate()
        assert output, errors
        return output

    original = fingerprint()
    for path in [
        p for f in ("report", "read", "adaptive_hybrid") for p in package.glob(f"{f}/*.py")
    ]:
        path.write_text(path.read_text() + "\nEDITED = True\n")
    for path in [deep, package / "fifth.py", package / "params.py"]:
        reworded = path.read_text().replace("Declare a field.", "Reworded.")
        path.write_text(f"# A comment, which moves every line.\n{reworded}\n\n")
    assert fingerprint() == original
    edited_while_running = fingerprint(f"open({str(deep)!r}, 'w').write('RATE = 2')")
    assert len({original, edited_while_running, fingerprint()}) == 3


def covered(*values):
    """The files that a fingerprint covers, and their folders."""
    files = {path_of(module).relative_to(ROOT) for module in Fingerprint(*values).sources}
    return files, {file.parts[0] for file in files}


@pytest.mark.parametrize("paper", sorted(path.parent.name for path in ROOT.glob("*/equations.py")))
def test_a_papers_runs_depend_on_its_equations_and_on_no_reader(paper):
    module = importlib.import_module(f"metaweb_utils.{paper}")
    files, folders = covered(module.Params(), *(getattr(module, name) for name in module.__all__))
    assert Path(paper, "equations.py") in files and "kernels" in folders
    assert not folders & {"read", "plot", "report"}


def test_a_models_runs_depend_on_all_of_the_engine_and_on_no_reader(python):
    loaded = python("import sys; from metaweb_utils import Model; print(*sys.modules)")
    parts = ("metaweb_utils.model.", "metaweb_utils.kernels.")
    modules = [name for name in loaded.communicate()[0].split() if name.startswith(parts)]
    engine = {path_of(name).relative_to(ROOT) for name in modules}
    engine = {file for file in engine if file.name != "__init__.py"}
    for model in (mw.Model, mw):
        files, folders = covered(model, mw.Landscape.ring(3), mw.FoodWeb(np.eye(2, k=-1)))
        assert engine and engine <= files and "read" not in folders
        assert [file.name for file in files if file.parts[0] == "sweep"] == ["seeds.py"]


def test_a_measure_that_calls_a_reader_depends_on_it():
    assert "read" in covered(lambda params, rng: mw.read_web(params.file))[1]
    assert "read" in covered(lambda params, rng: mw.Landscape.from_file(params.file))[1]


def test_threads_of_a_worker_can_read_the_sources_at_once():
    """Python 3.11 fails if one thread parses while another, mid-parse, is collecting garbage."""

    def give_way(phase, details):
        time.sleep(1e-5)

    def read(depth):
        modules = ["metaweb_utils.adaptive_hybrid.measures"]
        return read(depth - 1) if depth else source_digests(modules)

    expected = read(0)
    _summary.cache_clear()
    gc.callbacks.append(give_way)
    try:
        with ThreadPoolExecutor(4) as pool:
            assert list(pool.map(read, range(4))) == [expected] * 4
    finally:
        gc.callbacks.remove(give_way)
