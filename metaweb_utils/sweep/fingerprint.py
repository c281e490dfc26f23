"""A digest of a measure and of all that it depends on, the same in every process.

The user's own code counts by its bytecode and the values that it reads, so that neither a file
name nor a line number matters. This package counts by its source, less comments and docstrings, and
a library by name and version. What this misses is left to the spot check.
"""

import ast
import copyreg
import functools
import hashlib
import io
import logging
import sys
from collections.abc import Iterable
from pathlib import Path
from types import CodeType, FunctionType, MappingProxyType, MethodType, ModuleType
from typing import Any

import numpy as np
import pydantic
import scipy

from metaweb_utils.imports import PACKAGE, ROOT, imported_by, path_of, reached
from metaweb_utils.params import parse_python, versions
from metaweb_utils.user_code import closure_of, inputs_of, is_library

_PLAIN = (type(None), type(...), bool, int, float, complex, str, bytes, range, slice)
_CODE = ("code", "consts", "names", "varnames", "freevars", "argcount", "kwonlyargcount")
_ATTRIBUTES = {  # all that counts of these types
    CodeType: [f"co_{name}" for name in (*_CODE, "exceptiontable")],
    MethodType: ["__func__", "__self__"],
    classmethod: ["__func__"],
    property: ["fget", "fset"],
    functools.cached_property: ["func"],
}
_PLUMBING = {"_thread", "threading", "_contextvars", "_abc", "multiprocessing"}
# These folders read files, hand out runs and draw. None decides the numbers of a measure that does
# not call it, so an import leads into one only from inside it.
_APART = [f"{PACKAGE}.{folder}." for folder in ("read", "sweep", "plot", "report")]
_DOCUMENTED = (ast.Module, ast.ClassDef, ast.FunctionDef)


def checksum(content: Any) -> str:
    return hashlib.sha256(content).hexdigest()[:32]


def digest_of(value: Any) -> dict[str, str]:
    """What stands in JSON for a value that has no form there, such as a function."""
    return {"type": type(value).__name__, "sha256": Fingerprint(value).hex}


class Fingerprint:
    """Also lists the code that a worker on another machine would need."""

    def __init__(self, *values: Any) -> None:
        self.user_modules: set[str] = set()
        self._our_modules = {f"{PACKAGE}.sweep.seeds"}
        self._seen: dict[int, tuple[Any, bytes]] = {}
        self._reading = "the measure"
        try:
            code = self._digest(values)
        except Exception as error:  # reading an object runs its own code
            reason = "it is nested too deeply" if isinstance(error, RecursionError) else error
            raise ValueError(
                f"store and scheduler cannot record {self._reading} ({reason}); "
                "create it inside the measure"
            ) from None
        self.sources = source_digests(self._our_modules)
        libraries = [versions()["numba_version"], np.__version__, scipy.__version__]
        self.hex = self._digest((code, self.sources, libraries)).hex()

    def _digest(self, value: Any) -> bytes:
        if type(value) in _PLAIN:
            return hashlib.sha256(repr(value).encode()).digest()
        if id(value) not in self._seen:
            # Holding the value keeps its id from being reused; the stand-in ends any cycle.
            self._seen[id(value)] = value, b"cycle"
            digest = hashlib.sha256(type(value).__name__.encode())
            for part in self._parts(value):
                digest.update(self._digest(part))
            self._seen[id(value)] = value, digest.digest()
        return self._seen[id(value)][1]

    def _parts(self, value: Any) -> Iterable[Any]:
        kind = type(value)
        if kind in (list, tuple):
            return value
        if kind in (dict, MappingProxyType, np.lib.npyio.NpzFile):
            return value.items()
        if kind in (set, frozenset):
            return sorted(map(self._digest, value))
        if kind is np.ndarray:
            content = value.tolist() if value.dtype.hasobject else checksum(value.ravel().view("B"))
            return str(value.dtype), value.shape, content
        if kind in _ATTRIBUTES:
            return [getattr(value, name) for name in _ATTRIBUTES[kind]]
        if isinstance(value, ModuleType):
            if not self._is_users(value.__name__):
                return value.__name__, is_library(value.__name__) and _version(value.__name__)
            return sorted(item for item in vars(value).items() if not item[0].startswith("__"))
        if name := _library_name(value):
            return name
        if isinstance(value, FunctionType):
            return self._function(value)
        if isinstance(value, type):
            return self._class(value)
        return self._instance(value)

    def _is_users(self, module: str) -> bool:
        """Notes the module as the user's or as ours, if it is either."""
        if module.partition(".")[0] == PACKAGE:
            self._our_modules.add(module)
        elif not is_library(module):
            self.user_modules.add(module)
        return module in self.user_modules

    def _function(self, function: FunctionType) -> Iterable[Any]:
        # Not __module__, which functools.wraps overwrites.
        module, code = str(function.__globals__.get("__name__")), function.__code__
        yield from (function.__defaults__, function.__kwdefaults__, vars(function))
        if not self._is_users(module):
            yield from (module, code.co_qualname, closure_of(function))
            # Such as the reader behind `read_web`, which imports alone would not lead to.
            self._our_modules |= {name for name in code.co_names if f"{PACKAGE}." in name}
            if "<" in code.co_qualname:  # lambdas and inner functions share names
                constants = tuple(c for c in code.co_consts if c != function.__doc__)
                yield code.replace(co_consts=constants)
            return
        yield code
        for name, value in inputs_of(function):
            self._reading = f"{name!r}, which {function.__name__} uses"
            yield name, value
            if isinstance(value, type):  # such as `Landscape.from_file`
                used = map(vars(value).get, code.co_names)
                yield [method.__func__ for method in used if isinstance(method, staticmethod)]

    def _class(self, kind: type) -> Iterable[Any]:
        if not self._is_users(kind.__module__):
            return kind.__module__, kind.__qualname__
        members = {
            name: member
            for name, member in sorted(vars(kind).items())
            if (isinstance(member, FunctionType) or not name.startswith("__"))
            # From Python 3.14, annotations are a function that holds the class's whole namespace.
            and name not in ("__annotate__", "__annotate_func__")
        }
        return kind.__name__, kind.__bases__, members

    def _instance(self, value: Any) -> Iterable[Any]:
        kind, top = type(value), type(value).__module__.partition(".")[0]
        if isinstance(value, pydantic.BaseModel):
            names = [*kind.model_fields, *(value.model_extra or ())]
            return kind, [(name, getattr(value, name)) for name in names]
        if hasattr(kind, "get_compile_result"):  # a numba function
            return value.py_func, value.targetoptions, vars(value).get("batch")
        installed = top == PACKAGE or is_library(top)
        if installed and callable(value) and hasattr(value, "__wrapped__"):
            return value.__wrapped__, getattr(value, "batch", None)
        if hasattr(kind, "__get__") and hasattr(value, "__objclass__"):  # a slot
            return (value.__name__,)
        # Every scipy.stats distribution holds NumPy's global generator, used or not.
        plumbing = top in _PLUMBING or isinstance(value, io.IOBase | logging.Logger)
        return () if plumbing or value is np.random.mtrand._rand else self._reduced(value)

    def _reduced(self, value: Any) -> Iterable[Any]:
        """The state that pickle would save, without what the object merely remembers."""
        reducer: Any = copyreg.dispatch_table.get(type(value))
        reduced = reducer(value) if reducer else value.__reduce_ex__(4)
        if isinstance(reduced, str):
            return type(value), reduced
        build, arguments, state, items, pairs = (*reduced, None, None, None)[:5]
        if isinstance(state, dict):
            state = {
                name: item
                for name, item in state.items()
                if not isinstance(getattr(type(value), str(name), None), functools.cached_property)
                and name not in ("_cache", "__networkx_cache__")
            }
        return type(value), build, arguments, state, list(items or ()), list(pairs or ())


def _library_name(value: Any) -> tuple[Any, ...]:
    """The name and version, if a library offers this very function or class under its name."""
    if not callable(value):
        return ()
    module, name = getattr(value, "__module__", None), getattr(value, "__qualname__", None)
    if not (isinstance(module, str) and isinstance(name, str) and is_library(module)):
        return ()
    found: Any = sys.modules.get(module)
    for part in name.split("."):
        found = getattr(found, part, None)
    return (module, name, _version(module)) if found is value else ()


def _version(module: str) -> str:
    return str(vars(sys.modules[module.partition(".")[0]]).get("__version__"))


def _read(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError:
        return b""


# A file edited since then may or may not be the code that runs, so both versions count.
_AT_IMPORT = {path: _read(path) for path in ROOT.rglob("*.py")}


def source_digests(modules: Iterable[str]) -> dict[str, str]:
    """A digest for each of the modules, and for those of ours that they compute with."""

    def summary(module: str) -> tuple[str, set[str]]:
        path = path_of(module)
        return _summary(module, _AT_IMPORT.get(path, b""), _read(path))

    return {name: summary(name)[0] for name in reached(modules, lambda name: summary(name)[1])}


@functools.lru_cache(maxsize=256)
def _summary(module: str, *sources: bytes) -> tuple[str, set[str]]:
    """A digest of some versions of a module, and the modules that they compute with."""
    code = "\n".join(dict.fromkeys(map(_without_comments, dict.fromkeys(sources))))
    apart = tuple(folder for folder in _APART if not f"{module}.".startswith(folder))
    used = {name for name in imported_by(code, module) if not f"{name}.".startswith(apart)}
    return hashlib.sha256(code.encode()).hexdigest(), used


def _without_comments(source: bytes) -> str:
    """The code alone, with no comments, docstrings or layout."""
    try:
        tree = parse_python(source)
    except SyntaxError:  # half-way through an edit
        return source.decode(errors="replace")
    for node in ast.walk(tree):
        if isinstance(node, _DOCUMENTED) and ast.get_docstring(node, clean=False) is not None:
            del node.body[0]
    return ast.unparse(tree)
