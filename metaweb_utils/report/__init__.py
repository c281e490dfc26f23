"""What the notebooks share: the plot style, saved figures, judged claims and explorers."""

from metaweb_utils.report.claims import (
    Estimate,
    bootstrap_interval,
    exact,
    mean_interval,
    share_interval,
    summarise,
)
from metaweb_utils.report.controls import View
from metaweb_utils.report.explorer import Preset, explore
from metaweb_utils.report.notebook import Report, parameter_table
from metaweb_utils.report.style import COLOURS, band, panels, plain_text

__all__ = [
    "COLOURS",
    "Estimate",
    "Preset",
    "Report",
    "View",
    "band",
    "bootstrap_interval",
    "exact",
    "explore",
    "mean_interval",
    "panels",
    "parameter_table",
    "plain_text",
    "share_interval",
    "summarise",
]
