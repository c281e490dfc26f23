"""What a measure may offer to a sweep: a batched form, its size, and places to stop."""

from collections.abc import Callable, Mapping, Sequence
from contextvars import ContextVar
from typing import Any, TypeVar

import numpy as np

Measure = Callable[[Any, np.random.Generator], Mapping[str, Any]]
Batch = Callable[[list[Any], list[np.random.Generator]], Sequence[Mapping[str, Any]]]
_M = TypeVar("_M", bound=Callable[..., Any])

# Set by the sweep, in each thread that works for it.
stop_requested: ContextVar[Callable[[], bool]] = ContextVar("stop_requested", default=lambda: False)


def batched(batch: Batch, *, least: int = 8) -> Callable[[_M], _M]:
    """Give a measure the form `batch(params_list, rngs) -> list of results`.

    Each result must equal the measure's own to the bit, whatever shares the batch. A batch holds
    at least `least` runs while there are enough for every worker, with the grid points of one
    replicate side by side. Lower `least` if runs are slow and gain nothing from company.
    """
    return _attach(batch=batch, least_batch=least)


def sized(estimate: Callable[[Any], float]) -> Callable[[_M], _M]:
    """Declare the bytes that one run needs, so that a sweep can refuse what cannot fit."""
    return _attach(memory=estimate)


def check_interrupt() -> None:
    """Raise `KeyboardInterrupt` if the sweep is stopping. Call it between stretches of a run."""
    if stop_requested.get()():
        raise KeyboardInterrupt


def _attach(**offers: Any) -> Callable[[_M], _M]:
    def decorate(measure: _M) -> _M:
        vars(measure).update(offers)
        return measure

    return decorate
