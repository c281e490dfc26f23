"""The values of a Model's parameters, which can change without a new compilation."""

import contextlib
import copy
import hashlib
import json
import keyword
import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from metaweb_utils.kernels.tracing.labels import as_names, labels_of
from metaweb_utils.params import Named, checked_name, unknown_name

_RESERVED = {
    "t": "p.t is the time",
    "time": "p.t is the time",
    "web": "p.web is the FoodWeb that you give as the species",
    "there": "p.there holds the values at the far end of a route",
}
_LONGEST_LISTED = 1000


def real_array(name: str, value: Any) -> np.ndarray:
    """A read-only copy, of floats or of booleans."""
    try:
        array = np.array(value.toarray() if hasattr(value, "toarray") else value)
    except ValueError:
        raise ValueError(f"{name} has rows of different lengths") from None
    if array.dtype.kind not in "biuf":
        mend = "; call a function by its own name in the equations" if callable(value) else ""
        raise TypeError(f"{name} must be a number or an array of numbers, not {value!r:.60}{mend}")
    array = array if array.dtype == bool else array.astype(float)
    array.flags.writeable = False
    return array


class Labelled:
    """An array with the labels that it came with, as a Series, a DataFrame or a DataArray."""

    def __init__(self, name: str, values: Any) -> None:
        self.labels = _labels(name, values)
        self.values = real_array(name, values)

    def in_order(
        self, name: str, kind: str, *choices: Sequence[str], axes: slice = slice(None)
    ) -> np.ndarray:
        """The values, with each labelled one of these axes in the order of one of the lists."""
        array = self.values
        for axis, labels in list(enumerate(self.labels))[axes]:
            fitting = (x for x in choices if len(x) == len(labels) and {*x} & {*map(str, labels)})
            wanted = next(fitting, choices[0])
            if names := as_names(labels, wanted):
                array = array.take(positions(names, wanted, kind, name), axis)
        array.flags.writeable = False
        return array


def _labels(name: str, values: Any) -> tuple[tuple[Any, ...], ...]:
    """The labels along each axis, also of a list whose entries have labels."""
    if not isinstance(values, list | tuple):
        return labels_of(values)
    found = {_labels(name, entry) for entry in values if not isinstance(entry, float | int)} - {()}
    if len(found) > 1:
        raise ValueError(
            f"the entries of {name} have different labels, or have them in different orders; "
            "join them in one DataFrame"
        )
    return ((), *found.pop()) if found else ()


class PerPatch(Labelled):
    """Values that differ between patches, along the first axis of `values`."""

    def __init__(self, values: Any, name: str = "per_patch") -> None:
        names = None
        if isinstance(values, Mapping):
            names, values = tuple(map(str, values)), list(values.values())
        elif "patch" in getattr(values, "dims", ()):
            values = values.transpose("patch", ...)
        super().__init__(name, values)
        if not self.values.ndim:
            raise ValueError(f"per_patch needs a value for each patch, not {values!r:.60}")
        if names:
            self.labels = (names, *self.labels[1:])

    @property
    def names(self) -> tuple[str, ...] | None:
        """The patches that the values belong to, if they say."""
        return as_names(self.labels[0], ()) if self.labels else None

    def on(self, patches: tuple[str, ...], name: str) -> np.ndarray:
        """The values in the order of these patches."""
        if len(self.values) != len(patches):
            raise ValueError(
                f"{name} has values for {len(self.values)} patches, "
                f"but the landscape has {len(patches)}"
            )
        return self.in_order(name, "patch", patches, axes=slice(1))

    def matched(self, patches: tuple[str, ...], name: str, *choices: Sequence[str]) -> "PerPatch":
        """A copy whose entries are in the order of the model's variables."""
        twin = PerPatch(self.in_order(name, "species", *choices, axes=slice(1, None)))
        if self.labels and (names := as_names(self.labels[0], patches)):
            twin.labels = (names,)
        return twin

    def __repr__(self) -> str:
        return f"per_patch({np.array2string(self.values, separator=', ', threshold=20)})"


def per_patch(values: Any) -> PerPatch:
    """Give each patch its own value of a parameter, or its own start.

    `values` has one entry for each patch, in the landscape's order. An entry may be an array.
    A dict, a Series, a DataFrame or a DataArray is matched to the patches by name.
    """
    return values if isinstance(values, PerPatch) else PerPatch(values)


def _by_patch(value: Any, patches: tuple[str, ...], name: str) -> np.ndarray:
    return value.on(patches, name) if isinstance(value, PerPatch) else np.asarray(value)[None]


def positions(labels: Any, wanted: Sequence[str], kind: str, owner: str) -> list[int]:
    """Where each wanted name is among `labels`, which must hold them all and no other."""
    places = {str(label): place for place, label in enumerate(labels)}
    if len(places) != len(labels):
        raise ValueError(f"{owner} names a {kind} twice")
    if strangers := sorted(places.keys() - set(wanted)):
        raise ValueError(f"{owner}: {unknown_name(kind, strangers[0], wanted)}")
    if missing := [name for name in wanted if name not in places]:
        raise ValueError(f"{owner} gives no value for the {kind} {missing[0]!r}")
    return [places[name] for name in wanted]


def by_name(given: Mapping[Any, Any], wanted: Sequence[str], kind: str, owner: str) -> list[Any]:
    """The entries of a mapping, in the order of the wanted names."""
    entries = list(given.values())
    return [entries[place] for place in positions(given, wanted, kind, owner)]


class Varying(ABC):
    """A value that changes with time. `rows` turns its arguments into arrays, by patch or all."""

    reads: tuple[str, ...] = ()  # the other parameters that it depends on
    linear = False  # whether it changes along straight lines, and not in steps
    is_random = False

    @abstractmethod
    def arguments(self) -> dict[str, Any]:
        """Those of the function that makes it, which has the name of its class."""

    @abstractmethod
    def typical(self, rows: "Rows") -> np.ndarray:
        """A value that it could have, by patch or all. This also checks its arguments."""

    @abstractmethod
    def size(self, rows: "Rows", columns: int, begin: float, end: float) -> float:
        """How many numbers its `series` holds. It is a ValueError if there can be none."""

    @abstractmethod
    def series(
        self, rows: "Rows", shape: tuple[int, ...], begin: float, end: float, seed: Any
    ) -> tuple[np.ndarray, np.ndarray]:
        """Rising times that cover `begin` to `end`, and the values then, by patch or all."""

    def __repr__(self) -> str:
        listed = ", ".join(f"{name}={value!r:.40}" for name, value in self.arguments().items())
        return f"{type(self).__name__.lower()}({listed})"


class Rows(NamedTuple):
    """Reads the arguments of one varying parameter, in the order of a model's names."""

    values: "Values"
    name: str

    @property
    def patches(self) -> tuple[str, ...]:
        return self.values._patches

    def __call__(self, value: Any, match: bool = True) -> np.ndarray:
        values = self.values
        if isinstance(value, str):
            if value not in values._given:
                raise ValueError(unknown_name("parameter", value, values._given))
            if value in varying(values):
                raise ValueError(f"{value!r} varies itself; join the two in the equations")
            value = values._given[value]
        elif match:
            value = values._matched(self.name, _kept(self.name, value))
        elif hasattr(value, "columns"):
            value = Labelled("its matrix", value).in_order("its matrix", "patch", self.patches)
        return _by_patch(value, self.patches, "it")

    @contextlib.contextmanager
    def naming(self) -> Iterator[None]:
        try:
            yield
        except ValueError as error:
            raise ValueError(f"parameter {self.name!r}: {error}") from None


class Slot(NamedTuple):
    """Where one parameter lies among all the numbers of a patch."""

    first: int
    shape: tuple[int, ...]
    boolean: bool

    @property
    def places(self) -> slice:
        return slice(self.first, self.first + math.prod(self.shape))

    @property
    def numbers(self) -> range:
        return range(self.first, self.places.stop)


class Values(Named):
    """Checked parameters, which a sweep can vary. `table` has a row for each patch, or just one."""

    def __init__(
        self,
        given: Mapping[str, Any] | None,
        patches: tuple[str, ...],
        species: tuple[str, ...] = (),
        traits: tuple[str, ...] = (),
    ) -> None:
        self._patches, self._variables = patches, (species, species + traits, traits)
        self._given = {name: self._matched(name, x) for name, x in checked_copy(given).items()}
        arrays = {name: self._rows(name, self._given[name]) for name in sorted(self._given)}
        self._slots, first = {}, 0
        for name, array in arrays.items():
            self._slots[name] = Slot(first, array.shape[1:], array.dtype == bool)
            first += array.size // len(array)
        self._table = np.empty((max(map(len, arrays.values()), default=1), first))
        for name, array in arrays.items():
            self._table[:, self._slots[name].places] = array.reshape(len(array), -1)

    def _matched(self, name: str, value: Any) -> Any:
        """A checked value as the equations see it, in the order of the model's variables."""
        if isinstance(value, float | int | np.ndarray | Varying):
            return value
        owner = f"parameter {name!r}"
        try:
            if isinstance(value, PerPatch):
                return value.matched(self._patches, owner, *self._variables)
            return Labelled(owner, value).in_order(owner, "species", *self._variables)
        except ValueError as error:
            raise ValueError(
                f"{error}. Labels are matched to the species by name. Wrap values for each patch "
                "in mw.per_patch, or use .to_numpy() to go by their order"
            ) from None

    def _rows(self, name: str, value: Any) -> np.ndarray:
        if isinstance(value, Varying):
            with (rows := Rows(self, name)).naming():
                return value.typical(rows)
        return _by_patch(value, self._patches, f"parameter {name!r}")

    def replace(self, /, **changes: Any) -> Self:
        """A copy with new values of the same shapes."""
        given, table, twin = dict(self._given), self._table.copy(), object.__new__(type(self))
        vars(twin).update(vars(self), _given=given)
        for name, value in changes.items():
            if name not in given:
                raise ValueError(unknown_name("parameter", name, given))
            given[name] = self._matched(name, _kept(name, value))
        for name, value in (varying(twin) | changes).items():  # a noise may read what has changed
            _, shape, boolean = slot = self._slots[name]
            if isinstance(value, float) and not boolean:  # the usual case, for each point of a grid
                table[:, slot.places] = value
                continue
            array = twin._rows(name, given[name])
            if array.shape[1:] not in (shape, ()):
                raise ValueError(
                    f"parameter {name!r} has shape {shape}, and cannot take a value of shape "
                    f"{array.shape[1:]}; wrap values that differ between patches in mw.per_patch"
                )
            if boolean and not np.isin(array, (0, 1)).all():
                raise ValueError(f"parameter {name!r} must be True or False, not {value!r:.60}")
            if len(array) > len(table):
                table = table.repeat(len(array), axis=0)
            table[:, slot.places] = array.reshape(len(array), -1)
        twin._table = table
        return twin

    def model_dump(self, *, mode: Any = "json") -> dict[str, Any]:
        return {name: as_json(value) for name, value in self._given.items()}

    def model_dump_json(self) -> str:
        return json.dumps(self.model_dump())


class Parameters(Named, Mapping[str, Any]):
    """A Model's values by name. It also serves as the `p` of its equations, at time 0."""

    def __init__(self, given: dict[str, Any], web: Any) -> None:
        vars(self).update(_given=given, t=0.0, web=web)

    def __getitem__(self, name: str) -> Any:
        return self._given[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._given)

    def __len__(self) -> int:
        return len(self._given)

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"write model.replace(parameters={{{name!r}: ...}}) to change it")

    def __or__(self, other: Mapping[str, Any]) -> dict[str, Any]:
        return {**self, **other}


def contents(values: Values) -> tuple[dict[str, Any], dict[str, Slot], np.ndarray]:
    """The values as given, their slots and their table. As attributes, these would hide a name."""
    return values._given, values._slots, values._table


def varying(values: Values) -> dict[str, Varying]:
    """The parameters that change with time."""
    return {name: value for name, value in values._given.items() if isinstance(value, Varying)}


def checked_copy(parameters: Mapping[str, Any] | None) -> dict[str, Any]:
    """Parameters that the user can no longer change. Those with labels still have them."""
    if parameters is not None and not isinstance(parameters, Mapping):
        raise TypeError(f"parameters must be a dict from name to value, not {parameters!r:.60}")
    return {_checked_name(name): _kept(name, value) for name, value in (parameters or {}).items()}


def _kept(name: str, value: Any) -> Any:
    if isinstance(value, float) and value == value:
        return float(value)
    if isinstance(value, Varying) or (type(value) is int and abs(value) < 2**63):
        return value
    given = value if isinstance(value, PerPatch) else Labelled(f"parameter {name!r}", value)
    if np.isnan(given.values).any():
        raise ValueError(f"parameter {name!r} is NaN, or holds a NaN")
    if given is value:
        return value
    if given.labels:
        return copy.deepcopy(value)
    return given.values if given.values.ndim else np.asarray(value).item()


def _checked_name(name: Any) -> str:
    if keyword.iskeyword(checked_name(name)):
        raise ValueError(f"{name!r} cannot name a parameter, as Python uses it; try '{name}_'")
    if name in _RESERVED:
        raise ValueError(f"{name!r} cannot name a parameter, because {_RESERVED[name]}; rename it")
    return name


def as_json(value: Any) -> Any:
    """A value as a result records it. A long array is known by its checksum."""
    if isinstance(value, Varying):
        return {type(value).__name__.lower(): {k: as_json(x) for k, x in value.arguments().items()}}
    if isinstance(value, PerPatch):
        return {"per_patch": as_json(value.values), "patches": value.names}
    if not hasattr(value, "__array__") and not isinstance(value, list | tuple):
        return value
    if (array := np.asarray(value)).size <= _LONGEST_LISTED:
        return array.tolist()
    return {"shape": array.shape, "sha256": hashlib.sha256(array.tobytes()).hexdigest()}
