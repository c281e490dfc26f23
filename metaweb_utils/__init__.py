"""Four papers on food webs in space: their models, and a sweep that runs them on every core."""

from metaweb_utils.sweep import sweep

__version__ = "0.1.0"
__all__ = ["sweep"]
