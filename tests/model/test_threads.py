"""Machine code that is first needed on several threads at once, in a new process."""

import gc
import subprocess
import sys
import weakref

from metaweb_utils.kernels.calls import addresses
from metaweb_utils.kernels.tracing.graph import Graph
from metaweb_utils.kernels.tracing.machine_code import Function

STIFF_SWEEPS = """
import sys
import numpy as np, metaweb_utils as mw
sys.setswitchinterval(1e-5)
for k, (species, patches) in enumerate([(8, 6), (8, 6), (8, 6), (2, 2), (2, 2)]):
    A = np.random.default_rng(k).uniform(0, 0.1, (species, species))
    space = {"landscape": mw.Landscape.chain(patches), "movement": lambda here, there, p: p.d}
    model = mw.Model(lambda x, p: x * (1 - x - A @ x), species, {"d": 1e5}, **space)
    start = mw.per_patch(np.linspace(0.1, 1, patches))
    over = {"d": np.logspace(5, 6, 8 if patches > 2 else 64)}
    final = model.sweep(over, start=start, duration=100, workers=4).final.values
    rest = np.linalg.solve(np.eye(species) + A, np.ones(species))
    assert np.allclose(final.swapaxes(-1, -2), rest)
"""


def test_stiff_sweeps_that_start_cold_on_threads():
    done = subprocess.run([sys.executable, "-c", STIFF_SWEEPS], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_an_address_keeps_its_code_alive():
    function = Function(Graph().record([1]), ())
    alive, view = weakref.ref(function), addresses(None, function)[1:]
    del function
    gc.collect()
    assert alive() is not None and view[0]
    del view
    gc.collect()
    assert alive() is None
