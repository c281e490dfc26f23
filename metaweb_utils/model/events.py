"""Things that happen during a run. Give `simulate` or `sweep` a list of them as `events`.

Events at the same time happen in the order of the list, and a sample at that time follows them.
"""

import copy
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from metaweb_utils.params import finite_number

__all__ = ["add", "change", "remove"]


@dataclass(frozen=True)
class Event:
    """`species` and `patches` are names, or None for all of them."""

    time: float
    kind: str
    species: tuple[Any, ...] | None = None
    patches: tuple[Any, ...] | None = None
    amount: float = 0.0
    parameters: dict[str, Any] | None = None

    def __str__(self) -> str:
        what = ", ".join(map(str, self.parameters or self.species or ()))
        where = ", ".join(x if isinstance(x, str) else f"patch {x!r}" for x in self.patches or ())
        text = " ".join(filter(None, [self.kind, what, what and where and "on", where]))
        return " ".join(text.splitlines())  # a run lists its events one to a line


def _names(given: Any) -> tuple[Any, ...] | None:
    given = given.tolist() if hasattr(given, "tolist") else getattr(given, "data", given)
    if given is None:
        return None
    if getattr(given, "ndim", 1) == 0:
        return (str(given),)
    return tuple(given) if isinstance(given, Iterable) and not isinstance(given, str) else (given,)


def remove(time: float, species: Any = None, patch: Any = None) -> Event:
    """Set a species to 0, on one patch or on all. Either argument may also be a list of names.

    With a patch alone, the patch is destroyed for good, and its routes close.
    """
    if species is None and patch is None:
        raise ValueError("remove needs a species, a patch, or both")
    return Event(finite_number("an event's time", time), "remove", _names(species), _names(patch))


def add(time: float, species: Any, amount: float, patch: Any = None) -> Event:
    """Add an amount of a species to one patch, or to each patch that still exists."""
    if species is None:
        raise ValueError("add needs a species")
    time, amount = finite_number("an event's time", time), finite_number("amount", amount)
    return Event(time, "add", _names(species), _names(patch), amount)


def change(time: float, **parameters: Any) -> Event:
    """Give parameters new values, which hold from this time on."""
    if not parameters:
        raise ValueError("change needs a new value, as in change(100, mortality=0.2)")
    kept = copy.deepcopy(parameters)  # the caller may go on to change its array
    return Event(finite_number("an event's time", time), "change", parameters=kept)
