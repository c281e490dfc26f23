"""From the dicts that a measure returns to one Dataset.

On the way, results travel as lists of `Part`s, which workers return and a store keeps. A *job* is
a run's number: job j is point j % points of replicate j // points.
"""

import math
import warnings
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from metaweb_utils.sweep.limits import check_fits

if TYPE_CHECKING:
    import xarray as xr

Labels = tuple[Any, ...]
_SCALARS = (float, int, str, complex, np.number, np.bool_)
# False for a Model's failed run. As NaN they would count as true, in `any` and `if`.
_NEVER_MISSING = ("alive", "underflowed")


class Part(NamedTuple):
    """One variable, such as the status, for some jobs in which it has one type and shape.

    A part without values only declares its variable, as a failed run does.
    """

    name: str
    dims: tuple[str, ...]
    labels: tuple[Labels, ...]
    jobs: np.ndarray
    values: np.ndarray


def finished(parts: Iterable[Part]) -> int:
    """How many runs these are the results of."""
    return sum(len(part.jobs) for part in parts if part.name == "status")


def nbytes(parts: Iterable[Part]) -> int:
    return sum(part.values.nbytes for part in parts)


class Columns(Sequence[Mapping[str, Any]]):
    """The results of a batch, already stacked, which saves looking at each run's.

    `variables` maps a name to its dimensions' labels, and its values with runs on the first axis.
    """

    def __init__(
        self, status: np.ndarray, variables: Mapping[str, tuple[dict[str, Labels], np.ndarray]]
    ) -> None:
        self.status, self.variables = status, variables

    def __len__(self) -> int:
        return len(self.status)

    def __getitem__(self, run: Any) -> Any:
        return {
            name: (tuple(labels), values[run], labels)
            for name, (labels, values) in self.variables.items()
        } | {"status": str(self.status[run])}

    def parts(self, jobs: np.ndarray) -> Iterator[Part]:
        ok = self.status == "ok"
        for name, (labels, values) in self.variables.items():
            for rows, counts in ((ok, True), (~ok, name in _NEVER_MISSING)):
                if rows.any():
                    kept = values[rows] if counts else values[:0]
                    yield Part(name, tuple(labels), tuple(labels.values()), jobs[rows], kept)
        yield Part("status", (), (), jobs, np.array(self.status.tolist()))


class Packer:
    """Checks the dicts that a measure returns, one run at a time, and packs them as parts."""

    def __init__(self, results: Iterable[Any] = ()) -> None:
        self.status: list[str] = []
        self._alike: dict[tuple[Any, ...], list[tuple[int, Any]]] = defaultdict(list)
        for result in results:
            self.add(result)

    def add(self, result: Any) -> None:
        if not isinstance(result, Mapping):
            raise ValueError(f"a measure must return a dict, not {type(result).__name__}")
        status, row = result.get("status", "ok"), len(self.status)
        status = status if isinstance(status, str) else np.asarray(status)[()]
        if not isinstance(status, str) or not status:
            raise ValueError(f"status must be 'ok' or the name of a failure, not {status!r:.80}")
        for name, value in result.items():
            if not isinstance(name, str):
                raise ValueError(f"the names of results must be text, not {name!r}")
            counts = status == "ok" and value is not None
            if isinstance(value, _SCALARS) and not (type(value) is int and abs(value) >= 2**63):
                self._alike[name, (), (), type(value), counts].append((row, value))
            else:
                dims, labels, array = _labelled(name, np.nan if value is None else value)
                self._alike[name, dims, labels, array.dtype, counts].append((row, array))
        self.status.append(status)

    def parts(self, jobs: np.ndarray) -> Iterator[Part]:
        """The runs added so far, which are the first of `jobs`."""
        for (name, dims, labels, _, counts), entries in self._alike.items():
            # A run that was cut short may have left some of its values behind.
            if name != "status" and (entries := [x for x in entries if x[0] < len(self.status)]):
                rows, values = map(np.array, zip(*entries, strict=True))
                yield Part(name, dims, labels, jobs[rows], values if counts else values[:0])
        if self.status:
            yield Part("status", (), (), jobs[: len(self.status)], np.array(self.status))


def _labelled(name: str, value: Any) -> tuple[tuple[str, ...], tuple[Labels, ...], np.ndarray]:
    """Read a DataArray, `(dims, array)`, `(dims, array, coords)` or an array of one value."""
    dims: Any = ()
    coords: Any = {}
    if hasattr(value, "dims") and hasattr(value, "indexes"):
        dims, value, coords = value.dims, value.values, value.indexes
    elif isinstance(value, tuple) and len(value) in (2, 3) and _are_dims(value[0]):
        dims, value, coords = (*value, {})[:3]
    dims = (dims,) if isinstance(dims, str) else tuple(dims)
    array = np.array(value)
    if array.dtype == object and all(isinstance(item, str) for item in array.flat):
        array = array.astype(str)
    if array.dtype.kind not in "biufcU":
        raise ValueError(f"result {name!r} must hold numbers, booleans or text, not {value!r:.60}")
    if array.ndim != len(dims) or len(set(dims)) != len(dims) or not _are_dims(dims):
        raise ValueError(
            f"result {name!r} has shape {array.shape} and needs one name for each dimension: "
            "return a DataArray or (dims, array)"
        )
    if not isinstance(coords, Mapping) or any(dim not in dims for dim in coords):
        raise ValueError(f"the coordinates of result {name!r} must map its dimensions to labels")
    sizes = zip(dims, array.shape, strict=True)
    return dims, tuple(_labels(name, dim, size, coords) for dim, size in sizes), array


def _are_dims(dims: Any) -> bool:
    return isinstance(dims, str | tuple | list) and all(isinstance(dim, str) for dim in dims)


def _labels(name: str, dim: str, size: int, coords: Mapping[str, Any]) -> Labels:
    if dim not in coords:
        return tuple(range(size))
    given = np.asarray(coords[dim])
    labels = tuple(given.tolist()) if given.shape == (size,) else ()
    numbers = given.dtype.kind in "biuf" and not np.isnan(given).any()
    if len(set(labels)) != size or not (numbers or all(isinstance(x, str) for x in labels)):
        raise ValueError(f"result {name!r} needs {size} distinct numbers or names along {dim!r}")
    return labels


class Results:
    """The result of a sweep while it fills, in any order."""

    def __init__(self, labels: dict[str, Any], columns: dict[str, Any], replicates: int) -> None:
        self._columns = {name: ("sample", np.asarray(column)) for name, column in columns.items()}
        self._axes = {**labels, "replicate": range(replicates)}
        self._runs = (math.prod(len(axis) for axis in labels.values()), replicates)
        self._labels: dict[str, Labels] = {}  # of the measure's own dimensions
        self._dims: dict[str, tuple[str, ...]] = {"status": ()}
        self._dtypes: dict[str, np.dtype] = {"status": np.dtype(str)}
        # Each is indexed by point, replicate and the variable's own dimensions.
        self.arrays = {"status": _blank(self._runs, np.dtype(str))}
        self.declared: dict[str, Part] = {}
        self.done = np.zeros(math.prod(self._runs), bool)

    def names(self) -> list[str]:
        """Those of the Dataset's coordinates, and of the variables that a run has given."""
        return [*self._axes, *self._columns, *self._labels, *self._dims]

    def add(self, parts: list[Part]) -> None:
        self._make_room([part for part in parts if len(part.values)])
        for part in parts:
            if len(part.values):
                jobs, *own = np.ix_(part.jobs, *self._places(part.dims, part.labels))
                replicates, points = np.divmod(jobs, self._runs[0])
                self.arrays[part.name][points, replicates, *own] = part.values
            else:
                known = self.declared.get(part.name, part)
                self.declared[part.name] = max(known, part, key=_detail)
            self.done[part.jobs] = True

    def dataset(self, attrs: Mapping[str, Any]) -> "xr.Dataset":
        """What was gathered. Nothing may be added afterwards."""
        import xarray as xr

        self._make_room([part for name, part in self.declared.items() if name not in self.arrays])
        arrays = {name: filled(array) for name, array in self.arrays.items()}
        status = arrays.pop("status")
        arrays["status"] = np.where(status == "", "unfinished", status) if "" in status else status
        shape = tuple(len(axis) for axis in self._axes.values())
        data = {
            name: ((*self._axes, *self._dims[name]), array.reshape(shape + array.shape[2:]))
            for name, array in arrays.items()
        }
        coords = {name: np.array(axis) for name, axis in (self._axes | self._labels).items()}
        return xr.Dataset(data, coords | self._columns, attrs)

    def _places(self, dims: Iterable[str], labels: Iterable[Labels]) -> list[Any]:
        places = ({label: i for i, label in enumerate(self._labels[dim])} for dim in dims)
        return [[at[label] for label in some] for at, some in zip(places, labels, strict=True)]

    def _make_room(self, parts: list[Part]) -> None:
        """Make each array that is new, or whose labels or type these parts widen."""
        before, dtypes = dict(self._labels), self._dtypes
        for part in parts:
            self._include(part)
        own = {name: [len(self._labels[dim]) for dim in dims] for name, dims in self._dims.items()}
        size = len(self.done) * sum(math.prod(own[name]) * dtypes[name].itemsize for name in own)
        for name, dims in self._dims.items():
            old = self.arrays.get(name)
            relabelled = any(before.get(dim) != self._labels[dim] for dim in dims)
            if old is None or old.dtype != dtypes[name] or relabelled:
                check_fits(size, f"the result of {len(self.done):,} runs")
                new = self.arrays[name] = _blank((*self._runs, *own[name]), dtypes[name])
                if old is not None:
                    places = np.ix_(*self._places(dims, [before[dim] for dim in dims]))
                    new[..., *places] = old if np.ma.isMaskedArray(new) else filled(old)

    def _include(self, part: Part) -> None:
        """Widen the labels and the variable's type to hold this part, or refuse it."""
        for dim, labels in zip(part.dims, part.labels, strict=True):
            if (known := self._labels.setdefault(dim, labels)) != labels:
                if len({isinstance(label, str) for label in (*labels[:1], *known[:1])}) > 1:
                    raise ValueError(f"{dim!r} is labelled by text in some runs, numbers in others")
                # Sorting keeps the result independent of the order in which runs finished.
                self._labels[dim] = tuple(sorted({*known, *labels}))
        if part.name not in self._dims:
            self._dims[part.name], self._dtypes[part.name] = part.dims, part.values.dtype
            _check_names(part, self.names())
        if part.dims != (dims := self._dims[part.name]):
            raise ValueError(
                f"result {part.name!r} has dimensions {dims} in some runs and {part.dims} in others"
            )
        if (part.values.dtype.kind == "U") != (self._dtypes[part.name].kind == "U"):
            raise ValueError(
                f"result {part.name!r} is text in some runs and a number in others; "
                "return None where it is undefined"
            )
        self._dtypes[part.name] = np.result_type(self._dtypes[part.name], part.values.dtype)


def _blank(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """An array that no run has written to. Integers and booleans have no NaN, so are masked."""
    if dtype.kind in "biu":
        return np.ma.masked_array(np.zeros(shape, dtype), mask=True)
    return np.full(shape, "" if dtype.kind == "U" else np.nan, dtype)


def filled(array: Any) -> np.ndarray:
    """The values, with NaN or empty text where no run gave one."""
    return np.where(array.mask, np.nan, array.data) if np.ma.is_masked(array) else np.asarray(array)


def _check_names(part: Part, names: list[str]) -> None:
    """Done at the first run, while a new name costs nothing."""
    if twice := [name for name in names if names.count(name) > 1]:
        raise ValueError(
            f"{twice[0]!r} names two things among the sweep's axes, the measure's results "
            "and their dimensions; rename it in the measure"
        )
    for name in (part.name, *part.dims):
        if "/" in name or "\0" in name or name in ("", "."):
            warnings.warn(
                f"to_netcdf cannot save the name {name!r}; in the measure, or with the "
                "result's rename(), give it a name made of letters, digits and underscores",
                RuntimeWarning,
                stacklevel=2,
            )


def _detail(part: Part) -> tuple[Any, ...]:
    """Ranks the declarations of a variable that no run gave, so that the choice is repeatable."""
    dtype = part.values.dtype
    return part.values.shape, part.dims, dtype.kind == "U", dtype.str, repr(part.labels)
