"""Lets a dict stand in for a model's `Params` in a sweep."""

import copy
import json
import math
from collections.abc import Mapping
from contextlib import suppress
from typing import Any, Self

import numpy as np

from metaweb_utils.params import Named, checked_name, unknown_name
from metaweb_utils.sweep.fingerprint import Fingerprint

_MOST_LISTED, _MOST_WRITTEN = 1000, 25_000  # values of an array, and characters of JSON


class PlainParams(Named):
    """Any values, read as `p.name`. A store knows a web, a list or a function by its digest."""

    def __init__(self, given: Mapping[str, Any]) -> None:
        for name in given:
            if hasattr(PlainParams, checked_name(name)):
                raise ValueError(f"{name!r} cannot name a parameter, as a sweep uses it; rename it")
        values = {k: x.item() if isinstance(x, np.generic) else x for k, x in given.items()}
        vars(self).update(_given=values, _digests={}, _copies=False)

    def __getattr__(self, name: str) -> Any:
        value = super().__getattr__(name)
        return vars(self).setdefault(name, _copied(value)) if self._copies else value

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError("a measure cannot change its parameters: other runs share them")

    def __repr__(self) -> str:
        return f"parameters {self._given!r}"

    def replace(self, /, **changes: Any) -> Self:
        for name in changes.keys() - self._given.keys():
            raise ValueError(unknown_name("parameter", name, self._given))
        twin = type(self)(self._given | changes)
        vars(twin)["_digests"] = self._digests
        return twin

    def model_dump(self, *, mode: Any = "json") -> dict[str, Any]:
        return {name: self._recorded(name, value) for name, value in self._given.items()}

    def _recorded(self, name: str, value: Any) -> Any:
        finite = isinstance(value, float) and math.isfinite(value)
        if finite or value is None or isinstance(value, int | str):
            return value
        # Many grid points share one web. Holding it keeps its id from being reused.
        if self._digests.get(id(value), (None,))[0] is not value:
            try:
                self._digests[id(value)] = value, digest_of(value)
            except ValueError:
                raise ValueError(
                    f"parameter {name!r} cannot be recorded with the results; "
                    "create it inside the measure"
                ) from None
        return self._digests[id(value)][1]


def digest_of(value: Any) -> dict[str, str]:
    """What stands in JSON for a value that has no form there, such as a function."""
    return {"type": type(value).__name__, "sha256": Fingerprint(value).hex}


def for_one_run(params: Any) -> Any:
    """Parameters that a measure may change in place. Each is copied when it is first read."""
    if not isinstance(params, PlainParams):
        return params
    twin = object.__new__(PlainParams)
    vars(twin).update(vars(params), _copies=True)
    return twin


def _copied(value: Any) -> Any:
    if type(value) in (list, tuple):
        return type(value)(map(_copied, value))
    if type(value) is dict:
        return {key: _copied(item) for key, item in value.items()}
    try:
        hash(value)  # what can be hashed, as a number, a web or a function can, does not change
    except TypeError:
        if not isinstance(value, np.ndarray) or value.flags.writeable:
            with suppress(TypeError):  # an open file has no copy
                return copy.deepcopy(value)
    return value


def if_short(value: Any) -> Any:
    """Numbers or text, alone or in lists, arrays and dicts, as JSON holds them. Otherwise None."""

    def listed(array: Any) -> Any:
        if not isinstance(array, np.ndarray | np.generic | range) or np.size(array) > _MOST_LISTED:
            raise TypeError
        return np.asarray(array).tolist()

    with suppress(TypeError, ValueError, RecursionError):
        if len(text := json.dumps(value, default=listed)) <= _MOST_WRITTEN:
            return json.loads(text)
    return None
