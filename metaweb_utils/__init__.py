"""Four papers on food webs in space: their models, and a sweep that runs them on every core.

Each paper is a module, imported by name: `from metaweb_utils import adaptive_hybrid`.
"""

import importlib
from typing import TYPE_CHECKING, Any

from metaweb_utils.networks.foodweb import FoodWeb, read_web, read_webs
from metaweb_utils.networks.landscape import Landscape
from metaweb_utils.sweep.run import refine, sweep
from metaweb_utils.sweep.store import open_store

if TYPE_CHECKING:  # also how a fingerprint learns that `Model` leads to the engine
    from metaweb_utils import plot
    from metaweb_utils.model import events
    from metaweb_utils.model.model import Model
    from metaweb_utils.model.values import per_patch
    from metaweb_utils.model.varying import forcing, noise

__version__ = "0.3.0"
__all__ = [
    "FoodWeb",
    "Landscape",
    "Model",
    "events",
    "forcing",
    "noise",
    "open_store",
    "per_patch",
    "plot",
    "read_web",
    "read_webs",
    "refine",
    "sweep",
]

# Loaded on first use, since numba and Matplotlib are slow to import.
_HOMES = {"plot": "plot", "Model": "model.model", "per_patch": "model.values"}
_HOMES |= {"events": "model.events", "forcing": "model.varying", "noise": "model.varying"}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    module = importlib.import_module(f"{__name__}.{_HOMES[name]}")
    return module if _HOMES[name].endswith(name) else getattr(module, name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
