"""Populations that are dying away. With no threshold they never reach 0, and so count as alive."""

from typing import Any

import numpy as np

from metaweb_utils.model.mistakes import warn

REMEDY = "give the Model a threshold, such as threshold=1e-6"


class DyingAway(UserWarning):
    """A population counts as alive only because no threshold is set."""


def is_dying(final: Any, peak: Any, least: Any, most: Any) -> np.ndarray:
    """Whether each population is under a millionth of its peak, and is still on its way down.

    `least` and `most` are its extremes late in the run. The trough of a cycle does not count,
    unless it is the deepest yet, nor does a low abundance that is steady.
    """
    falling = (final <= least * (1 + 1e-6)) | (most < 1e-3 * peak)
    return (final > 0) & (final < 1e-6 * peak) & (final < most / 2) & falling


def dying_in_run(abundance: np.ndarray, times: np.ndarray, start: Any = 0) -> np.ndarray:
    """The same from a run's samples, which lie along the first axis."""
    if not len(times):
        return np.zeros(abundance.shape[1:], bool)
    late = abundance[times >= (times[0] + times[-1]) / 2]
    peak = np.maximum(abundance.max(axis=0), start)
    return is_dying(abundance[-1], peak, late.min(axis=0), late.max(axis=0))


def warn_of_dying(model: Any, dying: np.ndarray, threshold: np.ndarray) -> None:
    """Tell the user once for each Model. The last two axes of `dying` are species and patch."""
    if not dying.any() or DyingAway in model._warned:
        return
    marked = dying.reshape(-1, *dying.shape[-2:]).any(axis=(0, 2)) & (threshold == 0)
    if names := [repr(model.species[i]) for i in np.flatnonzero(marked)]:
        model._warned.add(DyingAway)
        who = names[0] + (f" and {len(names) - 1} more are" if len(names) > 1 else " is")
        warn(
            f"{who} dying away, but `alive` counts any abundance above 0. To count a population "
            f"as extinct once it is too rare, {REMEDY}.",
            DyingAway,
        )
