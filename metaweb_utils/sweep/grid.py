"""The points of a sweep, from a grid or a table: their labels, and validated parameters."""

import copy
import hashlib
import json
import math
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sized
from contextlib import suppress
from itertools import chain, islice
from numbers import Real
from typing import Any, Self

import numpy as np
import pydantic_core

from metaweb_utils.params import BaseParams, unknown_name, whole_number
from metaweb_utils.sweep.fingerprint import digest_of
from metaweb_utils.sweep.limits import check_fits, in_units

MAX_POINTS = 10_000_000
_KEPT_POINTS = 20_000  # further points are built again when needed, which bounds the memory
_LEAST_BYTES_PER_RUN = 20  # one number, a status and the bookkeeping
_MOST_LISTED, _MOST_WRITTEN = 1000, 25_000  # values of an array, and characters of JSON


class Named:
    """Holds values by name. They read as `p.name`, unless an attribute of the holder hides them."""

    _given: dict[str, Any]

    def __getattr__(self, name: str) -> Any:
        given = vars(self).get("_given", {})
        if name not in given:
            raise AttributeError(unknown_name("parameter", name, given))
        return given[name]

    def field_names(self) -> tuple[str, ...]:
        """The names that a sweep may vary."""
        return tuple(self._given)

    def __repr__(self) -> str:
        return repr(self._given)


def value_of(params: Any, name: str) -> Any:
    """The value behind one of the `field_names`, which nothing can hide here."""
    return params._given[name] if isinstance(params, Named) else getattr(params, name)


def checked_name(name: Any) -> str:
    """The name of a parameter, which must work as `p.name`."""
    if not isinstance(name, str) or not name.isidentifier() or name.startswith("_"):
        raise ValueError(f"{name!r} cannot name a parameter: it must work as p.name")
    return name


# A sweep reads each field with `value_of`, and calls only these methods. A store takes two objects
# with the same `model_dump(mode="json")` for the same grid point.
Sweepable = BaseParams | Named
_METHODS = ("field_names", "replace", "model_dump")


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


def array_as_json(array: np.ndarray) -> Any:
    """A long array is known by its checksum."""
    if array.size <= _MOST_LISTED:
        return array.tolist()
    return {"shape": array.shape, "sha256": hashlib.sha256(array.tobytes()).hexdigest()}


def _if_short(value: Any) -> Any:
    """Numbers or text, alone or in lists, arrays and dicts, as JSON holds them. Otherwise None."""

    def listed(array: Any) -> Any:
        if not isinstance(array, np.ndarray | np.generic | range) or np.size(array) > _MOST_LISTED:
            raise TypeError
        return np.asarray(array).tolist()

    with suppress(TypeError, ValueError, RecursionError):
        if len(text := json.dumps(value, default=listed)) <= _MOST_WRITTEN:
            return json.loads(text)
    return None


class Grid:
    """Every combination of some values, in C order, or a table's rows along the axis `sample`."""

    def __init__(self, params: Any, over: Any, replicates: int) -> None:
        if isinstance(params, Mapping):
            params = PlainParams(params)
            params.model_dump()  # refuses now what it would refuse at the end
        if isinstance(params, type) or not all(hasattr(params, name) for name in _METHODS):
            raise ValueError(f"params must be a model's Params(...) or a dict, not {params!r:.80}")
        self.params, self.replicates = params, whole_number("replicates", replicates, least=1)
        self.labels: dict[str, list[Any]] = {}  # along each axis
        self.values: dict[str, list[Any]] = {}  # behind those labels, unless they are rows
        self.columns: dict[str, np.ndarray] = {}  # of a table
        self._kept: dict[int, Sweepable] = {}
        if hasattr(over, "iterrows"):
            self._read_table(over)
        else:
            self._read_axes({} if over is None else over)

    def _read_table(self, over: Any) -> None:
        if over.empty:
            raise ValueError(f"over is an empty table, with the shape {over.shape}")
        self._take_shape(len(over))
        if hidden := {*over.index.names} & {*self.params.field_names()} - {*over.columns}:
            raise ValueError(f"{min(hidden)} is in the index of over; use over.reset_index()")
        own = over.index.is_unique and over.index.inferred_type in ("integer", "string")
        rows = over.index.tolist() if own and not over.index.hasnans else list(range(len(over)))
        self.labels["sample"] = rows
        for name, column in over.items():
            _check_name(self.params, name, "sample")
            if name in self.columns:
                raise ValueError(f"over has two columns named {name!r}")
            self.columns[name] = _checked_column(name, column, rows)

    def _read_axes(self, over: Any) -> None:
        if not isinstance(over, Mapping):
            raise ValueError(
                f"over must map field names to lists of values, or be a DataFrame, not {over!r:.80}"
            )
        axes = {name: _sized_axis(self.params, name, axis) for name, axis in over.items()}
        self._take_shape(*map(len, axes.values()))
        for name, axis in axes.items():
            self.values[name] = list(axis.values() if isinstance(axis, Mapping) else axis)
        for name, axis in axes.items():
            own = (value_of(params, name) for params in self._along(name))
            self.labels[name] = _checked_labels(name, axis if isinstance(axis, Mapping) else own)

    def _take_shape(self, *shape: int) -> None:
        self.shape, self.size = shape, math.prod(shape)
        size = self.size * self.replicates * _LEAST_BYTES_PER_RUN
        check_fits(size, f"a sweep of {self.size:,} grid points and {self.replicates:,} replicates")
        if self.size > MAX_POINTS:
            raise ValueError(
                f"a grid of {self.size:,} points is too large (its result needs at least "
                f"{in_units(size)}): the limit is {MAX_POINTS:,} points"
            )

    def __getitem__(self, point: int) -> Sweepable:
        if point in self._kept:
            return self._kept[point]
        changes = {name: column.item(point) for name, column in self.columns.items()}
        rest = point
        for name, values in reversed(self.values.items()):
            rest, i = divmod(rest, len(values))
            changes[name] = values[i]
        try:
            params = self.params.replace(**changes) if changes else self.params
        except (TypeError, ValueError) as error:
            if not self.columns:
                raise
            raise ValueError(f"in row {self.labels['sample'][point]!r} of over: {error}") from None
        if len(self._kept) < _KEPT_POINTS:
            self._kept[point] = params
        return params

    def __iter__(self) -> Iterator[Sweepable]:
        return (self[point] for point in range(self.size))

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_kept": {}}

    def _along(self, name: str) -> Iterator[Sweepable]:
        """The points along one axis, with the others at their first value."""
        axis = list(self.values).index(name)
        stride = math.prod(self.shape[axis + 1 :])
        return (self[i * stride] for i in range(self.shape[axis]))

    def functions(self) -> list[Any]:
        """The functions among the parameters, whose modules a worker would need."""
        fields = (value_of(self.params, name) for name in self.params.field_names())
        return list(filter(callable, chain(fields, *self.values.values())))

    def attributes(self) -> dict[str, str]:
        """The parameters, and the value behind each label of each axis, as JSON."""
        params = self.params.model_dump(mode="json")
        if isinstance(self.params, PlainParams):
            params = {name: _as_json(self.params, name) for name in params}
        over: Any = {name: [_as_json(p, name) for p in self._along(name)] for name in self.values}
        over |= {name: array_as_json(column) for name, column in self.columns.items()}
        return {"params": pydantic_core.to_json(params).decode(), "over": json.dumps(over)}

    def describe(self, job: int) -> str:
        """Name a run by its labels."""
        replicate, point = divmod(int(job), self.size)
        places = zip(self.labels.items(), np.unravel_index(point, self.shape), strict=True)
        named = {name: labels[i] for (name, labels), i in places}
        named |= {name: column.item(point) for name, column in self.columns.items()}
        return ", ".join(f"{k}={x!r}" for k, x in (named | {"replicate": replicate}).items())


def _as_json(params: Sweepable, name: str) -> Any:
    # Writing out all the fields would write out a large web for each value of an axis.
    if (short := _if_short(value_of(params, name))) is not None:
        return short
    fields = params.model_dump(mode="json")
    return fields[name] if name in fields else fields.get("parameters", {}).get(name)


def _check_name(params: Sweepable, name: Any, *taken: str) -> None:
    if name not in params.field_names():
        raise ValueError(unknown_name("parameter", str(name), params.field_names()))
    if name in ("replicate", "status", *taken):
        raise ValueError(f"{name} cannot be an axis or a column: the result uses that name")


def _checked_column(name: str, column: Any, rows: list[Any]) -> np.ndarray:
    if (missing := column.isna().to_numpy()).any():
        raise ValueError(f"row {rows[missing.argmax()]!r} of over has no value for {name}")
    if (values := column.to_numpy()).dtype.kind in "biuf":
        return values.copy()
    cells = column.tolist()
    text = all(isinstance(cell, str) for cell in cells)
    for row, cell in zip(rows, cells, strict=True):
        if not text and not isinstance(cell, Real | np.bool_):
            raise ValueError(
                f"the column {name} of over must hold only numbers or only text, "
                f"but row {row!r} has {cell!r:.60}"
            )
    return np.array(cells)


def _sized_axis(params: Sweepable, name: str, axis: Any) -> Any:
    _check_name(params, name)
    if hasattr(axis, "to_numpy"):
        axis = axis.to_numpy()
    single = not isinstance(axis, Iterable) or getattr(axis, "ndim", 1) == 0
    if single or isinstance(axis, str | bytes | set | frozenset):
        raise ValueError(
            f"over[{name!r}] must be a list of values or a mapping from label to value, "
            f"not {axis!r:.80}"
        )
    if not isinstance(axis, Sized):
        axis = list(islice(axis, MAX_POINTS + 1))
    if len(axis) == 0:
        raise ValueError(f"over[{name!r}] needs at least one value")
    return axis


def _checked_labels(name: str, given: Iterable[Any]) -> list[Any]:
    labels = [label.item() if isinstance(label, np.generic) else label for label in given]
    if not any(all(isinstance(label, kind) for label in labels) for kind in (str, int | float)):
        raise ValueError(
            f"over[{name!r}] needs labels that are all numbers or all text: "
            "give it as a mapping, {'label': value, ...}"
        )
    label, count = Counter(labels).most_common(1)[0]
    if count > 1:
        raise ValueError(f"over[{name!r}] has the value {label!r} more than once")
    return labels
