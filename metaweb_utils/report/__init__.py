"""What a notebook calls, and what it leaves on disk: figures, claims, manifests and explorers."""

import importlib
from typing import Any

# Loaded on first use, so that the command line can read manifests without importing Matplotlib.
_HOMES = {
    "report.claims": (
        "Estimate bootstrap_interval bounded_interval exact mean_interval share_interval summarise"
    ),
    "report.explorer": "Preset View explore",
    "report.findings": "Finding",
    "report.notebook": "Report parameter_table",
    "plot.style": "COLOURS band panels plain_text",
}
_HOME_OF = {name: home for home, names in _HOMES.items() for name in names.split()}
__all__ = sorted([*_HOME_OF, "Skipped"])


class Skipped(Exception):
    """Raise this before the first figure if a notebook lacks something that is not ours to ship.

    `metaweb run` prints the message, leaves the notebook's earlier results alone, and goes on.
    """


def __getattr__(name: str) -> Any:
    if name not in _HOME_OF:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"metaweb_utils.{_HOME_OF[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)
