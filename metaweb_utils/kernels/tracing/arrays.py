"""`Traced`: an array of symbols, which records what NumPy's operators and ufuncs would do."""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from metaweb_utils.kernels.tracing.graph import COMPARISONS, LIBRARY, ZERO, Graph, Input
from metaweb_utils.kernels.tracing.labels import as_names, labels_of

recording: ContextVar["Recording"] = ContextVar("recording")
# NumPy's functions that are not ufuncs, by name. `functions` fills this in.
FUNCTIONS: dict[str, Callable[..., Any]] = {}


class Recording(Graph):
    """A graph of a user's function, with what is noticed besides the arithmetic."""

    def __init__(self, variables: tuple[str, ...]) -> None:
        super().__init__()
        self.variables = variables
        self.refusals: list[Untraceable] = []  # also those that were caught
        self.overwritten: list[tuple[np.ndarray, np.ndarray]] = []  # each array, and a copy
        self.doubts: list[str] = []  # np.max or np.min, given 0 as its one axis
        self.inverts = False  # whether ~ was used, which Python's own booleans do not understand

    @contextlib.contextmanager
    def active(self) -> Iterator[None]:
        """Symbols write to this graph. Afterwards, the arrays that they spoilt are mended."""
        token = recording.set(self)
        try:
            yield
        finally:
            recording.reset(token)
            for array, values in reversed(self.overwritten):
                array[...] = values


class Untraceable(TypeError):
    """Something that cannot be done before the numbers are known. `cause` says which kind."""

    def __init__(self, cause: str, detail: str = "") -> None:
        super().__init__(cause, detail)
        self.cause, self.detail = cause, detail
        if graph := recording.get(None):
            graph.refusals.append(self)


class RealArray(np.ndarray):
    """An array of numbers whose `dot` takes symbols. NumPy's own method hands nothing over."""

    def dot(self, other: Any, /, *rest: Any, **options: Any) -> Any:
        return np.dot(self, other, *rest, **options)

    def __setitem__(self, key: Any, value: Any) -> None:
        super().__setitem__(key, known(value, "whole" if self.dtype.kind in "iu" else "elsewhere"))

    def __array_wrap__(self, array: Any, context: Any = None, scalar: bool = False, /) -> Any:
        return array[()] if scalar or not array.ndim else array.view(RealArray)


def _operator(name: str, reflected: bool = False) -> Callable[..., Any]:
    """Arithmetic on two single numbers is most of a small model, so it skips NumPy's dispatch."""
    general = getattr(NDArrayOperatorsMixin, f"__{'r' if reflected else ''}{name}__")

    def operate(self: "Traced", other: Any) -> Any:
        if self.boolean or self.numbers.ndim:
            return general(self, other)
        graph, kind = recording.get(), type(other)
        if kind is float or kind is int:
            number = graph.constant(other)
        elif kind is Traced and not other.numbers.ndim:
            number = other.numbers.item()
        else:
            return general(self, other)
        pair = (number, self.numbers.item()) if reflected else (self.numbers.item(), number)
        return Traced(graph.apply(name, *pair))

    return operate


class Traced(NDArrayOperatorsMixin):
    """`numbers` are nodes of the graph that is recording. True and False are 1 and 0.

    An array that holds only constants can also go wherever a real array can.
    """

    def __init__(self, numbers: Any, boolean: bool = False) -> None:
        self.numbers, self.boolean = np.asarray(numbers, np.int64), boolean

    __pandas_priority__ = 5000  # so that a Series leaves `series * x` to this class
    __add__, __radd__ = _operator("add"), _operator("add", reflected=True)
    __sub__, __rsub__ = _operator("sub"), _operator("sub", reflected=True)
    __mul__, __rmul__ = _operator("mul"), _operator("mul", reflected=True)
    __truediv__, __rtruediv__ = _operator("truediv"), _operator("truediv", reflected=True)

    shape = property(lambda self: self.numbers.shape)
    ndim = property(lambda self: self.numbers.ndim)
    size = property(lambda self: self.numbers.size)
    dtype = property(lambda self: np.dtype(bool if self.boolean else float))
    T = property(lambda self: Traced(self.numbers.T, self.boolean))
    real = property(lambda self: self)

    @property
    def is_constant(self) -> bool:
        return all(map(recording.get().constants.__contains__, self.numbers.ravel().tolist()))

    def known(self, cause: str, detail: str = "") -> np.ndarray:
        """The values, which must not depend on any input."""
        if not self.is_constant:
            raise Untraceable(cause, detail)
        values = map(recording.get().constants.get, self.numbers.ravel().tolist())
        return np.array(list(values), self.dtype).reshape(self.shape)

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.asarray(self.known("array"), dtype)

    def __bool__(self) -> bool:
        return bool(self.known("branch"))

    def __float__(self) -> float:
        return float(self.known("float"))

    def __int__(self) -> int:
        return int(self.known("index"))

    def __index__(self) -> int:
        return self.known("index").__index__()

    def __round__(self, digits: int = 0) -> Any:
        return FUNCTIONS["round"](self, digits)

    def __format__(self, form: str) -> str:
        return format(self.known(""), form) if self.is_constant else repr(self)

    def __repr__(self) -> str:
        return f"<symbols of shape {self.shape}>" if self.ndim else "<a symbol>"

    def __len__(self) -> int:
        return len(self.numbers)

    def __iter__(self) -> Iterator["Traced"]:
        return (Traced(row, self.boolean) for row in self.numbers)

    def __getitem__(self, key: Any) -> "Traced":
        return Traced(self.numbers[key if type(key) is int else known(key, "index")], self.boolean)

    def __setitem__(self, key: Any, value: Any) -> None:
        value = traced(value).astype(bool) if self.boolean else traced(value)
        if isinstance(key, Traced) and key.boolean and key.shape == self.shape and not value.ndim:
            key, value = ..., choose(key, value, self)
        self.numbers[known(key, "index")] = value.numbers

    def astype(self, dtype: Any, copy: bool = True) -> Any:
        kind = np.dtype(dtype).kind
        if not self.boolean and kind in "biu":
            return self != 0 if kind == "b" else np.trunc(self)
        return Traced(self.numbers.copy(), kind == "b")

    def fill(self, value: Any) -> None:
        self[...] = value

    def tolist(self) -> Any:
        return [row.tolist() for row in self] if self.ndim else self

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or not hasattr(np.ndarray, name):
            raise AttributeError(f"an array has no attribute {name!r}")
        if name in ("reshape", "flatten", "transpose", "item"):
            method = getattr(self.numbers, name)
            return lambda *shape, **options: Traced(method(*shape, **options), self.boolean)
        if name in FUNCTIONS:
            return functools.partial(FUNCTIONS[name], self)
        if name in ("sort", "put", "partition", "resize", "flat"):  # these would change a copy
            raise Untraceable("function", name)
        return getattr(self.known("function", name), name)

    def __array_ufunc__(self, ufunc: Any, method: str, *values: Any, **options: Any) -> Any:
        return call_ufunc(ufunc, method, *values, **options)

    def __array_function__(self, function: Any, kinds: Any, values: Any, options: Any) -> Any:
        return call_function(function, *values, **options)


def holds_symbols(value: Any) -> bool:
    """Whether this is a `Traced`, or a list or tuple with one inside."""
    if isinstance(value, list | tuple):
        return any(map(holds_symbols, value))
    return isinstance(value, Traced)


def traced(value: Any) -> Traced:
    """Numbers, arrays and nested lists of symbols, as one `Traced`."""
    if isinstance(value, Traced):
        return value
    if holds_symbols(value):
        parts = [traced(part) for part in value]
        if len(shapes := {part.shape for part in parts}) > 1:
            raise ValueError(f"these parts cannot form one array, as their shapes are {shapes}")
        return Traced([part.numbers for part in parts], all(part.boolean for part in parts))
    array = np.asarray(value.toarray() if hasattr(value, "toarray") else value)
    if array.dtype.kind not in "biuf":
        raise TypeError(f"expected real numbers, not {value!r:.60}")
    graph = recording.get()
    if isinstance(value, np.ndarray | np.floating):
        if graph.overwritten and np.isnan(array).any():
            raise Untraceable("overwritten")
    elif array.ndim:
        _check_labels(value, graph.variables)
    if not array.ndim:
        return Traced(graph.constant(array.item()), array.dtype == bool)
    distinct, places = np.unique(array, return_inverse=True)
    numbers = np.array([graph.constant(item) for item in distinct.tolist()], np.int64)
    return Traced(numbers[places].reshape(array.shape), array.dtype == bool)


def _check_labels(value: Any, variables: tuple[str, ...]) -> None:
    """NumPy goes by position, which is right only if the labels follow the model's order."""
    for part in value if isinstance(value, list | tuple) else [value]:
        for labels in labels_of(part):
            names = as_names(labels, variables)
            if names and names != tuple(name for name in variables if name in names):
                raise Untraceable("labels", f"{list(names)!r:.60}")


def known(value: Any, cause: str, detail: str = "") -> Any:
    """The same value with real arrays in place of `Traced` ones, which must be constant."""
    if isinstance(value, Traced):
        return value.known(cause, detail)[()]
    if holds_symbols(value):
        return type(value)(known(part, cause, detail) for part in value)
    return value


def elementwise(name: str, *values: Any) -> Traced:
    """One of the graph's operations, with broadcasting."""
    apply, given = recording.get().apply, [traced(value) for value in values]
    flags = name == "where" and all(choice.boolean for choice in given[1:])
    boolean, arrays = flags or name in COMPARISONS, [x.numbers for x in given]
    if not any(array.ndim for array in arrays):
        return Traced(apply(name, *map(int, arrays)), boolean)
    arrays = list(np.broadcast_arrays(*arrays))
    result = np.full(arrays[0].shape, ZERO)
    # Most of a feeding matrix is zero, and stays so.
    busy = np.logical_and(*arrays) if name == "mul" else np.ones(result.shape, bool)
    result[busy] = list(map(functools.partial(apply, name), *(a[busy].tolist() for a in arrays)))
    return Traced(result, boolean)


choose = functools.partial(elementwise, "where")


def _on_flags(name: str, *values: Traced) -> Traced:
    if not all(value.boolean for value in values):
        raise Untraceable("power" if name == "xor" else "brackets")
    recording.get().inverts |= name == "not"
    return _UFUNCS[f"logical_{name}"](*values)


def _rint(a: Traced) -> Traced:
    nearest = np.floor(a + 0.5)
    return nearest - ((nearest - a >= 0.5) & (nearest % 2 == 1))


_DIRECT = {
    **{name: name for name in ("add", "minimum", "maximum", "exp", "log", "sqrt", *LIBRARY)},
    **{"subtract": "sub", "multiply": "mul", "divide": "truediv", "floor_divide": "floordiv"},
    **{"power": "pow", "float_power": "pow", "negative": "neg", "absolute": "abs", "fabs": "abs"},
    **{"less": "lt", "less_equal": "le", "equal": "eq"},
}
_UFUNCS: dict[str, Callable[..., Any]] = {
    **{ufunc: functools.partial(elementwise, name) for ufunc, name in _DIRECT.items()},
    "greater": lambda a, b: elementwise("lt", b, a),
    "greater_equal": lambda a, b: elementwise("le", b, a),
    "not_equal": lambda a, b: choose(a == b, False, True),
    "logical_not": lambda a: choose(a, False, True),
    "logical_and": lambda a, b: choose(a, b if b.boolean else b != 0, False),
    "logical_or": lambda a, b: choose(a, True, b if b.boolean else b != 0),
    "logical_xor": lambda a, b: np.logical_not(a) != np.logical_not(b),
    **{f"bitwise_{name}": functools.partial(_on_flags, name) for name in ("and", "or", "xor")},
    "invert": functools.partial(_on_flags, "not"),
    "positive": lambda a: a.astype(float),
    "square": lambda a: a * a,
    "reciprocal": lambda a: 1 / a,
    "cbrt": lambda a: np.sign(a) * abs(a) ** (1 / 3),
    "exp2": lambda a: np.exp(a * math.log(2)),
    "log2": lambda a: np.log(a) / math.log(2),
    "log10": lambda a: np.log(a) / math.log(10),
    "logaddexp": lambda a, b: np.maximum(a, b) + np.log1p(np.exp(-abs(a - b))),
    "hypot": lambda a, b: np.sqrt(a * a + b * b),
    "floor": lambda a: a // 1,
    "ceil": lambda a: -(-a // 1),
    "trunc": lambda a: choose(a < 0, np.ceil(a), np.floor(a)),
    "rint": _rint,
    "remainder": lambda a, b: a - a // b * b,
    "fmod": lambda a, b: a - np.trunc(a / b) * b,
    "divmod": lambda a, b: (a // b, a % b),
    "sign": lambda a: choose(a > 0, 1.0, choose(a < 0, -1.0, a - a)),
    "heaviside": lambda a, b: choose(a > 0, 1.0, choose(a < 0, 0.0, b)),
    "fmax": lambda a, b: choose((a > b) | np.isnan(b), a, b),
    "fmin": lambda a, b: choose((a < b) | np.isnan(b), a, b),
    "isnan": lambda a: a != a,
    "isinf": lambda a: abs(a) == math.inf,
    "isfinite": lambda a: abs(a) < math.inf,
    **dict.fromkeys(["deg2rad", "radians"], lambda a: a * (math.pi / 180)),
    "expit": lambda a: 1 / (1 + np.exp(-a)),
    "clip": lambda a, low, high: np.minimum(np.maximum(a, low), high),
    "matmul": lambda a, b: FUNCTIONS["matmul"](a, b),
}
_ON_TWO_FLAGS = {"add": "or", "maximum": "or", "multiply": "and", "minimum": "and"}
_REDUCTIONS = {"add": "sum", "multiply": "prod", "maximum": "max", "minimum": "min"}


def call_ufunc(ufunc: Any, method: str, *values: Any, **options: Any) -> Any:
    """What `ufunc.method(*values)` would give."""
    name = ufunc.__name__
    if not holds_symbols([*values, *options.values()]):
        return fillable(getattr(ufunc, method)(*values, **options))
    if method == "reduce" and name in _REDUCTIONS:
        options = options if values[1:] else {"axis": 0} | options
        return FUNCTIONS[_REDUCTIONS[name]](*values, **options)
    if method == "outer":
        first, second = map(traced, values)
        return ufunc(first.reshape(first.shape + (1,) * second.ndim), second)
    if method == "at":
        return _at(ufunc, *values)
    if method != "__call__" or name not in _UFUNCS:
        return _with_real_arrays(getattr(ufunc, method), name, values, options)

    values, outs = values[: ufunc.nin], values[ufunc.nin :] or options.get("out")
    out = outs[0] if isinstance(outs, tuple) else outs
    arrays = [traced(value) for value in values]
    flags = name in _ON_TWO_FLAGS and all(array.boolean for array in arrays)
    if flags and not (name == "add" and all(map(_is_pythons, values))):
        name = f"logical_{_ON_TWO_FLAGS[name]}"
    result = _UFUNCS[name](*arrays)
    if "where" in options:
        result = choose(options["where"], result, math.nan if out is None else out)
    # A single number is immutable, as NumPy's are.
    if isinstance(out, Traced) and out.ndim:
        out[...] = result
        return out
    return _into_real_array(out, result) if isinstance(out, np.ndarray) else result


def _is_pythons(flag: Any) -> bool:
    """Whether this is one of Python's booleans, for which True + True is 2 and not True."""
    if not isinstance(flag, Traced) or flag.ndim or flag.is_constant:
        return isinstance(flag, bool)
    return not recording.get().reads[flag.numbers.item()] & Input.STATES


def _into_real_array(out: np.ndarray, result: Traced) -> Any:
    """A real array cannot take symbols, but after `rates += ...` its name holds the result.

    Any other name for the array would keep the old numbers, so those are spoilt for a while.
    """
    if out.dtype.kind in "iu" and not result.boolean and not result.is_constant:
        raise Untraceable("whole")
    if result.is_constant:
        out[...] = result.known("")
        return traced(out) if out.dtype.kind == "f" else out
    if out.dtype.kind == "f":
        recording.get().overwritten.append((out, out.copy()))
        out[...] = math.nan
    return result


def _at(ufunc: Any, target: Any, index: Any, amounts: Any) -> None:
    if not isinstance(target, Traced):
        raise Untraceable("elsewhere")
    places = np.arange(target.size).reshape(target.shape)[known(index, "index")]
    numbers = np.broadcast_to(traced(amounts).numbers, np.shape(places))
    for place, number in zip(np.ravel(places), numbers.ravel(), strict=True):
        where = np.unravel_index(place, target.shape)
        target[where] = ufunc(target[where], Traced(number))


def call_function(function: Any, /, *values: Any, **options: Any) -> Any:
    """What one of NumPy's functions would give."""
    name = function.__name__
    if name in ("max", "min") and [*map(type, values)] == [Traced, int] and values[0].ndim == 1:
        recording.get().doubts.append(name)
    if name in FUNCTIONS and holds_symbols([*values, *options.values()]):
        return FUNCTIONS[name](*values, **options)
    return _with_real_arrays(function, name, values, options)


def _with_real_arrays(function: Any, name: str, values: Any, options: Any) -> Any:
    if holds_symbols(options.get("out")):
        raise Untraceable("function", name)
    options = {key: known(value, "function", name) for key, value in options.items()}
    result = function(*known(values, "function", name), **options)
    if name in ("empty", "empty_like"):
        result[...] = 0
    return fillable(result)


def fillable(result: Any) -> Any:
    """A new array of floats may get symbols later, as in `rates = np.zeros(2); rates[0] = a`."""
    if type(result) not in (np.ndarray, RealArray) or not result.ndim:
        return result
    return traced(result) if result.dtype.kind == "f" else result.view(RealArray)
