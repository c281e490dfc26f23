"""Makes a copy of a function, and of its helpers, in which `np` understands symbols.

NumPy hands a call over to `Traced` only if an argument is one. That misses `np.zeros(2)`, and
`np.array([a, b])`, whose argument is a list. The copy has its own arrays, lists and globals too, so
the user's objects are never changed.
"""

import builtins
import copy
import functools
import random
from contextlib import suppress
from types import CellType, CodeType, FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any

import numpy as np

from metaweb_utils.kernels.tracing import arrays, functions  # noqa: F401  (it fills FUNCTIONS)
from metaweb_utils.kernels.tracing.arrays import Untraceable, call_function, call_ufunc
from metaweb_utils.user_code import is_library, names_in

_GENERATORS = (np.random.Generator, np.random.RandomState, random.Random)
_UFUNC_METHODS = ("reduce", "accumulate", "outer", "at", "reduceat")
_LARGEST_SEARCHED = 1000  # a longer list or dict holds data, not helpers
_PLAIN = (float, int, bool, str, type(None))
_MACHINERY = tuple(f"metaweb_utils.{name}." for name in ("kernels", "model", "networks", "sweep"))


def is_users(module: Any) -> bool:
    """Whether a module, by name, is not a library's. Our papers count as the user's."""
    return not (module := str(module)).startswith(_MACHINERY) and not is_library(module)


class _Random:
    def __call__(self, *values: Any, **options: Any) -> Any:
        raise Untraceable("random")

    __getattr__ = __call__


class _Ufunc(functools.partial):
    """A call of a ufunc, which is its first argument, with that ufunc's methods."""

    def __getattr__(self, name: str) -> Any:
        if name in _UFUNC_METHODS:
            return functools.partial(call_ufunc, self.args[0], name)
        return getattr(self.args[0], name)


class _RowJoiner:
    def __getitem__(self, parts: Any) -> Any:
        return call_function(np.hstack, parts) if arrays.holds_symbols(parts) else np.r_[parts]


class _Sparse:
    """One of SciPy's sparse matrices, or its class. Their own products take only numbers."""

    def __init__(self, matrix: Any) -> None:
        self._matrix = matrix

    def __getattr__(self, name: str) -> Any:
        return _Sparse(self._matrix.T) if name == "T" else getattr(self._matrix, name)

    def __call__(self, *values: Any, **options: Any) -> "_Sparse":
        return _Sparse(self._matrix(*values, **options))

    def __matmul__(self, other: Any) -> Any:
        return arrays.traced(self._matrix) @ other

    dot = __matmul__


class _Module:
    def __init__(self, module: ModuleType, stand_ins: "StandIns") -> None:
        self.__module, self.__stand_ins = module, stand_ins

    def __getattr__(self, name: str) -> Any:
        return self.__stand_ins.of(getattr(self.__module, name))


class StandIns:
    """The copies that one recording has made. Without `symbols`, they use the real NumPy."""

    def __init__(self, symbols: bool = True) -> None:
        self.codes: list[CodeType] = []  # of each function that was copied
        self._symbols = symbols
        self._made: dict[int, tuple[Any, Any]] = {}
        self._scopes: dict[int, dict[str, Any]] = {}
        self._cells: dict[int, CellType] = {}
        self._builtins = vars(builtins) | {"__import__": self._import}

    def _import(self, *values: Any, **options: Any) -> Any:
        return self.of(builtins.__import__(*values, **options))

    def of(self, value: Any) -> Any:
        """What the copied code sees in place of `value`."""
        if type(value) in _PLAIN:
            return value
        if id(value) not in self._made:
            self._made[id(value)] = value, value  # holds the id, and ends any cycle
            self._made[id(value)] = value, self._stand_in(value)
        return self._made[id(value)][1]

    def _for_symbols(self, value: Any) -> Any:
        """What replaces a part of NumPy or SciPy, or None."""
        if isinstance(value, ModuleType):
            return _Random() if value in (random, np.random) else _Module(value, self)
        owner = getattr(value, "__self__", None) if callable(value) else value
        if isinstance(owner, _GENERATORS) or value is np.random.default_rng:
            return _Random()
        if isinstance(value, np.ufunc):
            return _Ufunc(call_ufunc, value, "__call__")
        if value is np.r_:
            return _RowJoiner()
        kind = value if isinstance(value, type) else type(value)
        if kind.__module__.startswith("scipy.sparse") and hasattr(kind, "toarray"):
            return _Sparse(value)
        if isinstance(value, type) or not callable(value) or not hasattr(value, "__name__"):
            return None
        package = str(getattr(value, "__module__", "")).split(".")[0]
        return functools.partial(call_function, value) if package == "numpy" else None

    def _stand_in(self, value: Any) -> Any:
        if isinstance(value, FunctionType) and is_users(value.__globals__.get("__name__")):
            return self._function(value)
        if self._symbols and (replacement := self._for_symbols(value)) is not None:
            return replacement
        if type(value) is np.ndarray:
            array = value.copy() if value.flags.writeable else value
            return array.view(arrays.RealArray) if self._symbols else array
        if isinstance(value, ModuleType):
            return _Module(value, self) if is_users(value.__name__) else value
        if hasattr(type(value), "get_compile_result"):  # a numba function
            return self.of(value.py_func)
        if isinstance(value, MethodType):
            return MethodType(self.of(value.__func__), self.of(value.__self__))
        if isinstance(value, functools.partial):
            function, given, options = self.of((value.func, value.args, value.keywords))
            return functools.partial(function, *given, **options)
        return self._holder(value)

    def _holder(self, value: Any) -> Any:
        """A list, dict or object of the user's, which may hold helpers."""
        kind: Any = type(value)
        if kind is dict and len(value) <= _LARGEST_SEARCHED:
            return {key: self.of(item) for key, item in value.items()}
        if kind in (list, tuple) and len(value) <= _LARGEST_SEARCHED:
            return kind(map(self.of, value))
        if kind is SimpleNamespace or kind.__module__.startswith("metaweb_utils.networks."):
            twin = kind.__new__(kind)
            vars(twin).update(self.of(vars(value)))
            return twin
        if kind.__module__ == "metaweb_utils.model.model":  # its functions may be called
            return _Module(value, self)
        ours = kind.__module__.startswith("metaweb_utils.")
        if ours or not is_users(kind.__module__) or not hasattr(value, "__dict__"):
            return value
        methods = {
            name: self.of(member)
            for parent in reversed(kind.__mro__)
            for name, member in vars(parent).items()
            if isinstance(member, FunctionType) and (name == "__call__" or "__" not in name)
        }
        with suppress(Exception):  # an object that cannot be copied is used as it is
            twin = copy.copy(value)
            if twin is not value:
                object.__setattr__(twin, "__class__", type(kind.__name__, (kind,), methods))
                vars(twin).update(self.of(vars(value)))
                return twin
        return value

    def _function(self, function: FunctionType) -> FunctionType:
        outer = function.__globals__
        if id(outer) not in self._scopes:
            self._scopes[id(outer)] = outer | {"__builtins__": self._builtins}
        scope, cells = self._scopes[id(outer)], function.__closure__ or ()
        new_cells = tuple(self._cells.setdefault(id(cell), CellType()) for cell in cells)
        self.codes.append(function.__code__)
        twin = FunctionType(function.__code__, scope, function.__name__, None, new_cells)
        self._made[id(function)] = function, twin
        twin.__defaults__ = self.of(function.__defaults__)
        twin.__kwdefaults__ = self.of(function.__kwdefaults__)
        for old, new in zip(cells, new_cells, strict=True):
            with suppress(ValueError):  # not assigned yet
                new.cell_contents = self.of(old.cell_contents)
        for name in names_in(function.__code__) & outer.keys():
            scope[name] = self.of(outer[name])
        return twin
