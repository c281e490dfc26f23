"""What a run remembers, so that whatever starts from it can go on where it left off.

It is kept in the attributes of the result and of its abundances, as numbers and JSON.
"""

import json
import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from metaweb_utils.model.events import Event
from metaweb_utils.model.values import Values, per_patch
from metaweb_utils.sweep.seeds import Purpose, stream


class Past(NamedTuple):
    """The past of one moment of a run."""

    time: float = 0.0
    stage: int = 0  # how many random runs led here; each draws other numbers
    destroyed: tuple[str, ...] = ()
    changes: tuple[tuple[str, Any, Any], ...] = ()  # a parameter, its first value and its new one
    origin: tuple[int, int] | None = None  # the seed and the replicate, which decide a noise

    def applied_to(self, values: Values) -> Values:
        """With the events' changes, but for parameters that have since been given other values."""
        own = json.loads(values.model_dump_json()) if self.changes else {}
        saved = {name: new for name, first, new in self.changes if own.get(name, ...) == first}
        return values.replace(**{k: _value(k, x) for k, x in saved.items()}) if saved else values


def draws_of(rng: np.random.Generator, purpose: Purpose, past: Past) -> np.random.Generator:
    """A replicate's stream. A continued run must not draw the numbers of the run before it."""
    draws = stream(rng, purpose)
    bits: Any = draws.bit_generator
    return np.random.Generator(bits.jumped(past.stage)) if past.stage else draws


def past_of(given: Any) -> Past:
    """That of a run's end or of one of its samples. Anything else has none."""
    if not hasattr(given, "coords"):
        return Past()
    attrs = given.attrs
    time, begin = given.coords.get("time"), attrs.get("start_time", 0)
    replicate = given.coords.get("replicate", attrs.get("replicate"))
    known = "seed" in attrs and replicate is not None and not np.ndim(replicate)
    one_sample = time is not None and time.size > 0 and time.dtype.kind in "iuf"
    now = float(time.values.max()) if one_sample else begin + attrs.get("duration", math.inf)
    destroyed, changes = (json.loads(attrs.get(key, "[]")) for key in ("destroyed", "changes"))
    return Past(
        now if now < math.inf else 0.0,
        int(attrs["stage"]) + (now > begin) if "stage" in attrs else 0,
        tuple(patch for when, patch in destroyed if when <= now),
        tuple(tuple(change) for when, *change in changes if when <= now),
        (int(attrs["seed"]), int(replicate)) if known else None,
    )


def remembered(past: Past, events: Iterable[Event], values: Values, draws: bool) -> dict[str, Any]:
    """The attributes of a run that began with this past and these values, and met these events."""
    destroyed, changes = [(0.0, patch) for patch in past.destroyed], []
    for event in events:
        if event.parameters:
            first, new = values.model_dump(), values.replace(**event.parameters).model_dump()
            changes += [(event.time, name, first[name], new[name]) for name in event.parameters]
        elif event.species is None:
            destroyed += [(event.time, str(patch)) for patch in event.patches or ()]
    listed = {"destroyed": destroyed, "changes": changes}
    attrs: dict[str, Any] = {key: json.dumps(x) for key, x in listed.items() if x}
    return attrs | {"stage": past.stage} if draws or past.stage else attrs


def _value(name: str, saved: Any) -> Any:
    if not isinstance(saved, dict):
        return saved
    if "per_patch" not in saved:
        raise ValueError(
            f"an event changed the parameter {name!r} to a value that is not kept with "
            f"the run; give it to the Model, with model.replace(parameters={{{name!r}: ...}})"
        )
    values, patches = _value(name, saved["per_patch"]), saved["patches"]
    return per_patch(dict(zip(patches, values, strict=True)) if patches else values)
