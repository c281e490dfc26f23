"""Run a measure over a grid of parameters."""

from metaweb_utils.sweep.run import sweep
from metaweb_utils.sweep.store import open_store

__all__ = ["open_store", "sweep"]
