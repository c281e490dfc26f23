"""The values of a Model's parameters, which can change without a new compilation."""

import contextlib
import copy
import json
import keyword
import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from metaweb_utils.kernels.tracing.labels import as_names, labels_of
from metaweb_utils.networks.value import frozen
from metaweb_utils.params import unknown_name
from metaweb_utils.sweep.fingerprint import digest_of
from metaweb_utils.sweep.grid import Named, array_as_json, checked_name

Timed = tuple[np.ndarray, np.ndarray]  # times, and the values at each
_RESERVED = {
    "t": "p.t is the time",
    "time": "p.t is the time",
    "web": "p.web is the FoodWeb that you give as the species",
    "there": "p.there holds the values at the far end of a route",
}


def real_array(name: str, value: Any) -> np.ndarray:
    """A read-only copy, of floats or of booleans."""
    try:
        array = np.array(value.toarray() if hasattr(value, "toarray") else value)
    except ValueError:
        raise ValueError(f"{name} has rows of different lengths") from None
    if array.dtype.kind not in "biuf":
        mend = "; call a function by its own name in the equations" if callable(value) else ""
        raise TypeError(f"{name} must be a number or an array of numbers, not {value!r:.60}{mend}")
    return frozen(array if array.dtype == bool else array.astype(float))


def in_order(name: str, value: Any, kind: str, *choices: Sequence[str]) -> np.ndarray:
    """A `real_array`. Each axis whose labels are names takes the order of one of the lists."""
    labels = _labels(name, value)
    return _ordered(name, real_array(name, value), labels, kind, *choices)


def _ordered(name: str, array: np.ndarray, axes: Any, kind: str, *choices: Sequence[str]) -> Any:
    for axis, labels in enumerate(axes):
        fitting = (x for x in choices if len(x) == len(labels) and {*x} & {*map(str, labels)})
        wanted = next(fitting, choices[0])
        if names := as_names(labels, wanted):
            array = frozen(array.take(positions(names, wanted, kind, name), axis))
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


class PerPatch:
    """Values that differ between patches, along the first axis of `values`."""

    def __init__(self, values: Any, name: str = "per_patch") -> None:
        names = None
        if isinstance(values, Mapping):
            names, values = tuple(map(str, values)), list(values.values())
        elif "patch" in getattr(values, "dims", ()):
            values = values.transpose("patch", ...)
        self.labels, self.values = _labels(name, values), real_array(name, values)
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
        return _ordered(name, self.values, self.labels[:1], "patch", patches)

    def matched(self, patches: tuple[str, ...], name: str, *choices: Sequence[str]) -> "PerPatch":
        """A copy whose entries are in the order of the model's variables."""
        twin = PerPatch(_ordered(name, self.values, ((), *self.labels[1:]), "species", *choices))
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
    def size(self, rows: "Rows", begin: float, end: float) -> float:
        """How many numbers its `series` holds. It is a ValueError if there can be none."""

    @abstractmethod
    def series(self, rows: "Rows", begin: float, end: float, rng: Any) -> Timed:
        """Rising times that cover `begin` to `end`, and the values then, by patch or all."""

    def __repr__(self) -> str:
        listed = ", ".join(f"{name}={value!r:.40}" for name, value in self.arguments().items())
        return f"{type(self).__name__.lower()}({listed})"


class Rows(NamedTuple):
    """Reads the arguments of one varying parameter, in the order of a model's names."""

    values: "Values"
    name: str

    @property
    def shape(self) -> tuple[int, int]:
        """How many patches there are, and how many numbers the parameter has on each."""
        return len(self.values.patches), len(self.values.slots[self.name].numbers)

    def __call__(self, value: Any, match: bool = True) -> np.ndarray:
        values = self.values
        if isinstance(value, str):
            if value not in values.given:
                raise ValueError(unknown_name("parameter", value, values.given))
            if value in values.varying:
                raise ValueError(f"{value!r} varies itself; join the two in the equations")
            value = values.given[value]
        elif match:
            value = values._matched(self.name, _kept(self.name, value))
        elif hasattr(value, "columns"):
            value = in_order("its matrix", value, "patch", values.patches)
        return _by_patch(value, values.patches, "it")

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
        self.patches, self._variables = patches, (species, species + traits, traits)
        checked = given if isinstance(given, Parameters) else Parameters(given)
        self._given = {name: self._matched(name, x) for name, x in checked._given.items()}
        arrays = {name: self._rows(name, self._given[name]) for name in sorted(self._given)}
        self.slots, first = {}, 0
        for name, array in arrays.items():
            self.slots[name] = Slot(first, array.shape[1:], array.dtype == bool)
            first += array.size // len(array)
        self.table = np.empty((max(map(len, arrays.values()), default=1), first))
        for name, array in arrays.items():
            self.table[:, self.slots[name].places] = array.reshape(len(array), -1)

    @property
    def given(self) -> dict[str, Any]:
        return self._given

    @property
    def varying(self) -> dict[str, Varying]:
        """The parameters that change with time."""
        return {name: value for name, value in self._given.items() if isinstance(value, Varying)}

    def _matched(self, name: str, value: Any) -> Any:
        """A checked value as the equations see it, in the order of the model's variables."""
        if isinstance(value, float | int | np.ndarray | Varying):
            return value
        owner = f"parameter {name!r}"
        try:
            if isinstance(value, PerPatch):
                return value.matched(self.patches, owner, *self._variables)
            return in_order(owner, value, "species", *self._variables)
        except ValueError as error:
            raise ValueError(
                f"{error}. Labels are matched to the species by name. Wrap values for each patch "
                "in mw.per_patch, or use .to_numpy() to go by their order"
            ) from None

    def _rows(self, name: str, value: Any) -> np.ndarray:
        if isinstance(value, Varying):
            with (rows := Rows(self, name)).naming():
                return value.typical(rows)
        return _by_patch(value, self.patches, f"parameter {name!r}")

    def replace(self, /, **changes: Any) -> Self:
        """A copy with new values of the same shapes."""
        given, table, twin = dict(self._given), self.table.copy(), object.__new__(type(self))
        vars(twin).update(vars(self), _given=given)
        for name, value in changes.items():
            if name not in given:
                raise ValueError(unknown_name("parameter", name, given))
            given[name] = self._matched(name, _kept(name, value))
        for name, value in (twin.varying | changes).items():  # a noise may read what has changed
            _, shape, boolean = slot = self.slots[name]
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
        twin.table = table
        return twin

    def model_dump(self, *, mode: Any = "json") -> dict[str, Any]:
        return {name: as_json(value) for name, value in self._given.items()}

    def model_dump_json(self) -> str:
        return json.dumps(self.model_dump())


class Parameters(Named, Mapping[str, Any]):
    """A checked copy of a user's values. It also serves as the `p` of the equations, at time 0."""

    def __init__(self, given: Mapping[str, Any] | None, web: Any = None) -> None:
        if not isinstance(given, Mapping | None):
            raise TypeError(f"parameters must be a dict from name to value, not {given!r:.60}")
        kept = {_checked_name(name): _kept(name, x) for name, x in (given or {}).items()}
        vars(self).update(_given=kept, t=0.0, web=web)

    def __getitem__(self, name: str) -> Any:
        return self._given[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._given)

    def __len__(self) -> int:
        return len(self._given)

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"write model.replace(parameters={{{name!r}: ...}}) to change it")

    def __or__(self, other: Mapping[str, Any]) -> dict[str, Any]:
        return {**self._given, **other}

    def __eq__(self, other: object) -> bool:
        alike = isinstance(other, Mapping) and self.keys() == other.keys()
        return alike and as_keys(self) == as_keys(Parameters(other))  # type: ignore[arg-type]

    def __hash__(self) -> int:
        return hash(frozenset(self))


def _kept(name: str, value: Any) -> Any:
    if isinstance(value, float) and value == value:
        return float(value)
    if isinstance(value, Varying) or (type(value) is int and abs(value) < 2**63):
        return value
    owner = f"parameter {name!r}"
    array = value.values if isinstance(value, PerPatch) else real_array(owner, value)
    if np.isnan(array).any():
        raise ValueError(f"{owner} is NaN, or holds a NaN")
    if isinstance(value, PerPatch):
        return value
    if _labels(owner, value):  # they are matched once a Model's names are known
        return copy.deepcopy(value)
    return array if array.ndim else np.asarray(value).item()


def _checked_name(name: Any) -> str:
    if keyword.iskeyword(checked_name(name)):
        raise ValueError(f"{name!r} cannot name a parameter, as Python uses it; try '{name}_'")
    if name in _RESERVED:
        raise ValueError(f"{name!r} cannot name a parameter, because {_RESERVED[name]}; rename it")
    return name


def as_json(value: Any) -> Any:
    """A value as a result records it."""
    if isinstance(value, Varying):
        return {type(value).__name__.lower(): {k: as_json(x) for k, x in value.arguments().items()}}
    if any(value.labels[1:] if isinstance(value, PerPatch) else _labels("it", value)):
        return digest_of(value)  # an argument of a noise, whose labels decide who gets what
    if isinstance(value, PerPatch):
        return {"per_patch": as_json(value.values), "patches": value.names}
    several = hasattr(value, "__array__") or isinstance(value, list | tuple)
    return array_as_json(np.asarray(value)) if several else value


def as_keys(parameters: Parameters) -> dict[str, Any]:
    """JSON that tells any two values apart. What has labels or is infinite goes by its digest."""

    def key(value: Any) -> Any:
        plain = isinstance(value, int | float | np.ndarray) and np.isfinite(value).all()
        return as_json(value) if plain else digest_of(value)

    return {name: key(parameters[name]) for name in sorted(parameters)}
