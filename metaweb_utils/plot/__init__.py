"""Pictures in one line. Each function takes `ax=`, and returns the axes that it drew on."""

from metaweb_utils.plot.networks import landscape, web
from metaweb_utils.plot.sweeps import heatmap, lines
from metaweb_utils.plot.time_series import series

__all__ = ["heatmap", "landscape", "lines", "series", "web"]
