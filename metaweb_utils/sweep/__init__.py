"""Run a measure over a grid of parameters."""

from metaweb_utils.sweep.run import sweep

__all__ = ["sweep"]
