"""NumPy's functions other than ufuncs, for arrays of symbols."""

import inspect
import math
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_tuple

from metaweb_utils.kernels.tracing import arrays
from metaweb_utils.kernels.tracing.arrays import Traced, Untraceable, choose, known, traced
from metaweb_utils.kernels.tracing.graph import ZERO, Term

# These only move values about, so NumPy can do the same to the numbers of the nodes.
_OF_ONE = """atleast_1d atleast_2d array_split broadcast_to copy delete diag diagonal expand_dims
    flip fliplr flipud moveaxis ravel repeat reshape roll split squeeze swapaxes take tile transpose
    tril triu"""
_OF_A_LIST = "column_stack concat concatenate hstack stack vstack"
# These only add and multiply, so NumPy can do them on this many arrays of `Term`s.
_ALGEBRA = {"cumsum": 1, "cumprod": 1, "diff": 1, "trace": 1, "einsum": 99}
_ALGEBRA |= dict.fromkeys(["convolve", "inner", "kron", "polyval", "tensordot"], 2)
_NEUTRAL = {"add": 0.0, "mul": 1.0, "maximum": -math.inf, "minimum": math.inf}
_MANY_TERMS = 20_000  # fewer are added from left to right


def _rearranged(function: Any, value: Any, *rest: Any, **options: Any) -> Any:
    value = traced(value)
    options = {key: known(option, "index") for key, option in options.items()}
    result = function(value.numbers, *known(rest, "index"), **options)
    if isinstance(result, list):
        return [Traced(part, value.boolean) for part in result]
    return Traced(result, value.boolean)


def _joined(function: Any, parts: Any, *rest: Any, dtype: Any = None, **options: Any) -> Traced:
    parts = [traced(part) for part in parts]
    joined = function([part.numbers for part in parts], *rest, **options)
    return Traced(joined, all(part.boolean for part in parts))


def _algebra(function: Any, count: int, *values: Any, **options: Any) -> Traced:
    graph = arrays.recording.get()

    def terms(value: Any) -> Any:
        numbers = traced(value).numbers
        array = np.full(numbers.shape, graph.term(0), object)
        array[numbers != ZERO] = [Term(graph, n) for n in numbers[numbers != ZERO].tolist()]
        return array

    given = [value if isinstance(value, str) else terms(value) for value in values[:count]]
    options |= {key: terms(options[key]) for key in ("prepend", "append") if key in options}
    result = np.asarray(function(*given, *values[count:], **options), object)
    numbers = Traced(np.reshape([graph.term(x).number for x in result.flat], result.shape))
    logical = count == 2 and all(traced(value).boolean for value in values[:2])
    return numbers != 0 if logical else numbers


def _reduced(
    name: str,
    a: Any,
    axis: Any = None,
    *,
    keepdims: bool = False,
    initial: Any = None,
    where: Any = True,
    dtype: Any = None,
) -> Traced:
    """Fold one of the graph's operations along some axes, or along all if `axis` is None."""
    graph, a, extreme = arrays.recording.get(), traced(a), name in ("minimum", "maximum")
    is_axis = isinstance(axis, int | np.integer) and -a.ndim <= axis < a.ndim
    if extreme and not (is_axis or isinstance(axis, tuple | None)):  # as in np.max(a, b)
        raise Untraceable("pair", name[:3])
    numbers = (a if where is True else choose(where, a, _NEUTRAL[name])).numbers
    axes = normalize_axis_tuple(range(numbers.ndim) if axis is None else axis, numbers.ndim)
    shape = [1 if i in axes else size for i, size in enumerate(numbers.shape)]
    moved = np.moveaxis(numbers, axes, range(-len(axes), 0))
    terms = moved.reshape(math.prod(shape), math.prod(numbers.shape[i] for i in axes))
    rows = _summands(terms) if name == "add" else terms.tolist()
    if initial is not None or not extreme:
        first = traced(_NEUTRAL[name] if initial is None else initial).numbers.item()
        rows = [[first, *row] for row in rows]
    if not all(rows):
        raise ValueError(f"an empty array has no {name}")
    folded = np.reshape([reduce(partial(graph.apply, name), row) for row in rows], shape)
    return Traced(folded if keepdims else folded.squeeze(axes), a.boolean and extreme)


_sum = partial(_reduced, "add")


def _summands(rows: np.ndarray) -> list[list[int]]:
    """The terms of each sum, but for zeros. Many are first added in pairs, and those in pairs.

    A graph holds each operation once, so the predators of a large web share the subtotals of the
    prey that they have in common.
    """
    graph, many = arrays.recording.get(), len(rows) > 1 and np.count_nonzero(rows) >= _MANY_TERMS
    while many and rows.shape[1] > 1:
        rows, count = np.pad(rows, ((0, 0), (0, rows.shape[1] % 2))), len(graph.nodes)
        pairs, places = np.unique(rows[:, ::2] * count + rows[:, 1::2], return_inverse=True)
        sums = [graph.apply("add", *divmod(pair, count)) for pair in pairs.tolist()]
        rows = np.array(sums)[places].reshape(len(rows), -1)
    return [list(filter(None, row)) for row in rows.tolist()]


def _mean(a: Any, axis: Any = None, **options: Any) -> Traced:
    return _sum(a, axis, **options) / _sum(np.ones(traced(a).shape), axis, **options)


def _average(a: Any, axis: Any = None, weights: Any = None) -> Traced:
    a, weights = traced(a), traced(1.0 if weights is None else weights)
    if weights.ndim == 1 and axis is not None:
        a, axis = np.moveaxis(a, axis, -1), -1
    return _sum(a * weights, axis) / _sum(np.broadcast_to(weights, a.shape), axis)


def _var(a: Any, axis: Any = None, *, ddof: int = 0, keepdims: bool = False) -> Traced:
    squares = _sum((traced(a) - _mean(a, axis, keepdims=True)) ** 2, axis, keepdims=keepdims)
    return squares / (traced(a).size / squares.size - ddof)


def _product(function: Any, a: Any, b: Any) -> Traced:
    a, b = traced(a), traced(b)
    if sorted([a.ndim, b.ndim]) != [1, 2] or a.shape[-1] != b.shape[0] or (a.boolean and b.boolean):
        return _algebra(function, 2, a, b)
    # The usual case, done without a look at each zero of the matrix.
    return _sum(a * b if b.ndim == 1 else b.T * a, 1)


def _array(value: Any, dtype: Any = None, *, copy: Any = True, ndmin: int = 0) -> Any:
    value = traced(value)
    if dtype is not None and np.dtype(dtype).kind in "iu" and value.is_constant:
        return arrays.fillable(np.array(value.known(""), dtype, ndmin=ndmin))
    if dtype is not None and np.dtype(dtype) != value.dtype:
        value = value.astype(dtype)
    return Traced(np.array(value.numbers, copy=copy or None, ndmin=ndmin), value.boolean)


def _full(shape: Any, fill_value: Any, dtype: Any = None) -> Traced:
    value = traced(fill_value) if dtype is None else traced(fill_value).astype(dtype)
    return Traced(np.full(known(shape, "index"), value.numbers), value.boolean)


def _full_like(a: Any, fill_value: Any, dtype: Any = None, *, shape: Any = None) -> Any:
    a = traced(a)
    return _array(_full(a.shape if shape is None else shape, fill_value), dtype or a.dtype)


def _fill_diagonal(a: Any, val: Any) -> None:
    if not isinstance(a, Traced):
        raise Untraceable("elsewhere")
    np.fill_diagonal(a.numbers, traced(val).numbers)


def _where(condition: Any, *choices: Any) -> Any:
    return choose(condition, *choices) if choices else np.where(known(condition, "index"))


def _select(condlist: Any, choicelist: Any, default: Any = 0) -> Traced:
    for condition, choice in reversed(list(zip(condlist, choicelist, strict=True))):
        default = choose(condition, choice, default)
    return default


def _clip(a: Any, a_min: Any = None, a_max: Any = None, *, min: Any = None, max: Any = None) -> Any:
    a = traced(a).astype(float)
    for name, bound in [("maximum", a_min), ("maximum", min), ("minimum", a_max), ("minimum", max)]:
        a = a if bound is None else arrays.elementwise(name, a, bound)
    return a


def _nan_to_num(x: Any, *, nan: float = 0.0, posinf: Any = None, neginf: Any = None) -> Traced:
    x, largest = traced(x), np.finfo(float).max
    limits = [largest if posinf is None else posinf, -largest if neginf is None else neginf]
    return _select([x != x, x == math.inf, x == -math.inf], [nan, *limits], x)


def _interp(
    x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None, period: Any = None
) -> Traced:
    x, xp, fp = traced(x), traced(xp), traced(fp)
    if xp.ndim != 1 or xp.shape != fp.shape or not xp.size:
        raise ValueError("np.interp needs two lists of one length, the times and their values")
    if period is not None:
        order = np.argsort(known(xp % period, "function", "interp with a period"))
        x, xp, fp = x % period, (xp % period)[order], fp[order]
        xp = np.concatenate([xp[-1:] - period, xp, xp[:1] + period])
        fp, left, right = np.concatenate([fp[-1:], fp, fp[:1]]), None, None
    if xp.is_constant and (np.diff(xp.known("")) < 0).any():
        raise ValueError("np.interp needs its times in increasing order; sort the table by them")
    # Halve the table until one piece is left, so that a long one makes few comparisons.
    table, ends = traced([xp, fp]), (xp[0], xp[-1])
    while table.shape[-1] > 2:
        half = table.shape[-1] // 2
        middle = table.shape[-1] - 1 - half
        later = arrays.elementwise("passed", x, table[..., 0, middle])[..., None, None]
        table = choose(later, table[..., middle:], table[..., : half + 1])
    (x0, y0), (x1, y1) = ((table[..., 0, k], table[..., 1, k]) for k in (0, -1))
    inside = y0 + (y1 - y0) / (x1 - x0) * (x - x0)
    value = choose(arrays.elementwise("passed", x, ends[0]), inside, fp[0])
    value = choose(arrays.elementwise("passed", x, ends[1]), fp[-1], value)
    value = value if left is None else choose(x < ends[0], left, value)
    return value if right is None else choose(x > ends[1], right, value)


def _bincount(x: Any, weights: Any = None, minlength: int = 0) -> Traced:
    index = known(x, "index")
    totals = _full(len(np.bincount(index, minlength=minlength)), 0.0)
    np.add.at(totals, index, 1 if weights is None else weights)
    return totals


_OFFERED: dict[str, Callable[..., Any]] = {
    **{name: partial(_rearranged, getattr(np, name)) for name in _OF_ONE.split()},
    **{name: partial(_joined, getattr(np, name)) for name in _OF_A_LIST.split()},
    **{name: partial(_algebra, getattr(np, name), count) for name, count in _ALGEBRA.items()},
    **{name: partial(_product, getattr(np, name)) for name in ("matmul", "dot")},
    **{f.__name__[1:]: f for f in (_mean, _average, _var, _interp, _bincount)},
    **{f.__name__[1:]: f for f in (_array, _full, _full_like, _fill_diagonal)},
    **{f.__name__[1:]: f for f in (_where, _select, _clip, _nan_to_num)},
    **dict.fromkeys(["asarray", "asanyarray", "ascontiguousarray"], partial(_array, copy=None)),
    **dict.fromkeys(["max", "amax"], partial(_reduced, "maximum")),
    **dict.fromkeys(["min", "amin"], partial(_reduced, "minimum")),
    "shape": lambda a: traced(a).shape,
    "ndim": lambda a: traced(a).ndim,
    "size": lambda a, axis=None: np.size(traced(a).numbers, axis),
    "sum": _sum,
    "prod": partial(_reduced, "mul"),
    "count_nonzero": lambda a, *rest, **more: _sum(traced(a) != 0, *rest, **more),
    "any": lambda a, *rest, **more: _sum(traced(a) != 0, *rest, **more) > 0,
    "all": lambda a, *rest, **more: _sum(traced(a) == 0, *rest, **more) == 0,
    "std": lambda a, *rest, **more: np.sqrt(_var(a, *rest, **more)),
    "norm": lambda x, *, axis=None, keepdims=False: np.sqrt(
        _sum(traced(x) ** 2, axis, keepdims=keepdims)
    ),
    "round": lambda a, decimals=0: np.rint(traced(a) * 10.0**decimals) / 10.0**decimals,
    "vdot": lambda a, b: _algebra(np.dot, 2, traced(a).flatten(), traced(b).flatten()),
    "outer": lambda a, b: traced(a).reshape(-1, 1) * traced(b).reshape(-1),
    "append": lambda arr, values, axis=None: _joined(np.concatenate, [arr, values], axis),
    "insert": lambda arr, obj, values, axis=None: _rearranged(
        np.insert, arr, obj, traced(values).numbers, axis
    ),
    "zeros_like": lambda a, *rest, **more: _full_like(a, 0, *rest, **more),
    "empty_like": lambda a, *rest, **more: _full_like(a, 0, *rest, **more),
    "ones_like": lambda a, *rest, **more: _full_like(a, 1, *rest, **more),
}


def _checked(name: str, signature: inspect.Signature, /, *values: Any, **options: Any) -> Any:
    """An option that is not offered here is named as such, and not as a fault of ours."""
    try:
        signature.bind(*values, **options)
    except TypeError:
        raise Untraceable("function", f"{name} with these arguments") from None
    return _OFFERED[name](*values, **options)


arrays.FUNCTIONS |= {x: partial(_checked, x, inspect.signature(f)) for x, f in _OFFERED.items()}
