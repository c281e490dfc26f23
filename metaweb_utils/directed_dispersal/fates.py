"""Reads the fate of each population from the history of its logarithm.

A run has settled when each population either holds its level, or is rare and falling at a steady
rate. One that is rare but rising keeps the run going, however far down it is.
"""

import math

import numpy as np

from metaweb_utils.directed_dispersal.kernel import ABSENT

_FLUCTUATION = 1e-3  # the least range of a resource that counts
_STILL = 4e-3  # a change in the mean logarithm, from one window to the next, that counts as none
_ROUNDING = 1e-10  # a rare population that falls by less than this in a window is not falling
_RARE = math.log(1e-3)
_VERY_RARE = math.log(1e-6)
_ENOUGH = 8  # windows from which to tell a trend from noise

# Whether a run has settled; and if so, which species last, and whether a resource fluctuates.
Verdicts = tuple[np.ndarray, np.ndarray, np.ndarray]


def judge(level: np.ndarray, peak: np.ndarray, trough: np.ndarray) -> Verdicts:
    """Judge by each logarithm's mean, peak and trough: (windows, runs, populations)."""
    recent = max(4, len(level) // 2)
    level, peak, trough = level[-recent:], peak[-recent:], trough[-recent:]
    change = np.diff(level, axis=0)
    gone = peak[-1] < ABSENT / 2
    still = (abs(change[-2:]) < _STILL).all(axis=0) & (
        (peak[-1] > _RARE) | (change[-1] > -_ROUNDING)
    )
    wandering = _trendless(level) & (peak[recent // 2 :].max(axis=0) > _RARE)
    fading = gone | _falls_evenly(change, peak) | _falls_on_average(change, peak)
    lasting = (still | wandering) & ~fading

    ranges = np.where(lasting, np.exp(peak) - np.exp(trough), 0)[..., :2].max(axis=-1)
    fluctuating = ranges[-1] > _FLUCTUATION
    sustained = (ranges[-1] > 0.995 * ranges[-2]) | _trendless(ranges)
    dying_down = (ranges[-1] <= ranges[-2]) | (ranges[-1] < 1e-3 * _FLUCTUATION)
    settled = (lasting | fading).all(axis=-1) & np.where(fluctuating, sustained, dying_down)
    return settled, lasting[:, ::2] | lasting[:, 1::2], fluctuating


def judge_the_end(abundance: np.ndarray) -> Verdicts:
    """Judge one run by the samples of its second half: (time, species, patch).

    A population lasts if it is there at the end, and was common in the last quarter. The run is
    unsettled if a rare consumer has grown since the quarter before.
    """
    before, last = np.array_split(abundance, 2)
    present, totals = last[-1].any(axis=1), last.sum(axis=2)
    lasting = present & (totals.max(axis=0) > math.exp(_RARE))
    rising = present & ~lasting & (totals.mean(axis=0) > before.sum(axis=2).mean(axis=0))
    return ~rising[1:].any(), lasting, np.ptp(last[:, 0], axis=0).max() > _FLUCTUATION


def _falls_evenly(change: np.ndarray, peak: np.ndarray) -> np.ndarray:
    """On a point or a cycle, a rare population has one growth rate in every window."""
    last = change[-3:]
    slowest, fastest = last.max(axis=0), last.min(axis=0)
    return (peak[-1] < _RARE) & (slowest < 0.95 * fastest)


def _falls_on_average(change: np.ndarray, peak: np.ndarray) -> np.ndarray:
    """On an irregular attractor that rate is noisy, and its mean must be clearly negative."""
    mean, error = _mean(change), _spread(change) / math.sqrt(len(change) - 1)
    enough = len(peak) >= _ENOUGH
    return enough & (peak[-2:].max(axis=0) < _VERY_RARE) & (mean + 4 * error < 0) & (change[-1] < 0)


def _trendless(series: np.ndarray) -> np.ndarray:
    """Whether a series goes up and down, and its two halves differ by less than it varies."""
    half, rising = len(series) // 2, np.diff(series, axis=0) > 0
    turns = (rising[1:] != rising[:-1]).sum(axis=0)
    drift = abs(_mean(series[-half:]) - _mean(series[:half]))
    return (len(series) >= _ENOUGH) & (turns >= 3) & (drift < 0.7 * _spread(series))


def _mean(series: np.ndarray) -> np.ndarray:
    """Summed in order: NumPy's own order depends on the shape, and so on the rest of the batch."""
    return np.cumsum(series, axis=0)[-1] / len(series)


def _spread(series: np.ndarray) -> np.ndarray:
    return np.sqrt(_mean((series - _mean(series)) ** 2))
