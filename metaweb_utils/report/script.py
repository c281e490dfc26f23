"""Writes values and functions as Python that runs by itself, in a new notebook."""

import ast
import inspect
import linecache
import re
import sys
import textwrap
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from types import FunctionType, ModuleType, SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

import metaweb_utils
from metaweb_utils.imports import PACKAGE
from metaweb_utils.model.events import Event
from metaweb_utils.model.model import Model
from metaweb_utils.model.values import PerPatch, Varying
from metaweb_utils.networks.landscape import Landscape
from metaweb_utils.networks.value import Value
from metaweb_utils.params import BaseParams, parse_python
from metaweb_utils.user_code import closure_of, is_library, names_in

_WIDTH = 72  # of a call's arguments
# Inside a function, the code overwrites none of a notebook's names.
_FRAME = "def explorer_data():\n{body}\n\n\nexplored = explorer_data()\nexplored"


class Unwritable(ValueError):
    """A value has no form as code."""


class Script:
    """A call as code, with the imports and the definitions that it needs."""

    def __init__(self) -> None:
        self._imports: set[str] = set()
        self._definitions: list[str] = []
        self._bound: dict[str, Any] = {}

    def returning(self, function: str, /, *arguments: Any, **options: Any) -> str:
        """The whole code, which leaves the result of this call in `explored`, and shows it."""
        last = f"return {self.call(function, *arguments, **options)}"
        imports = sorted(self._imports, key=lambda line: (PACKAGE in line, line[0] == "f", line))
        body = "\n\n".join(filter(None, ["\n".join(imports), *self._definitions, last]))
        return _FRAME.format(body=textwrap.indent(body, "    "))

    def call(self, function: str, /, *arguments: Any, **options: Any) -> str:
        """The text of a call, with a line for each argument if it is long."""
        parts = [*map(self.write, arguments), *(f"{k}={self.write(v)}" for k, v in options.items())]
        if len(inside := ", ".join(parts)) > _WIDTH:
            inside = textwrap.indent("".join(f"\n{part}," for part in parts), "    ") + "\n"
        return f"{function}({inside})"

    def _ours(self, function: str, /, *arguments: Any, **options: Any) -> str:
        return self.call(f"{self.name('mw', metaweb_utils)}.{function}", *arguments, **options)

    def write(self, value: Any) -> str:
        """An expression that gives the value, to the last digit."""
        if isinstance(value, np.generic):
            value = value.item()
        if isinstance(value, float) and not np.isfinite(value):
            return f"float('{value}')"
        if value is None or type(value) in (bool, int, float, complex, str, bytes, range, slice):
            return repr(value)
        if type(value) in (list, tuple):
            items = ", ".join(map(self.write, value))
            return f"[{items}]" if type(value) is list else f"({items}{',' * (len(value) == 1)})"
        if isinstance(value, np.ndarray):
            return self._array(value)
        if isinstance(value, xr.DataArray | xr.Dataset):
            kind = f"{self.name('xr', xr)}.{type(value).__name__}"
            return self.call(f"{kind}.from_dict", value.to_dict())
        if isinstance(value, pd.Series | pd.DataFrame):
            return self.call(f"{self.name('pd', pd)}.{type(value).__name__}", value.to_dict())
        if isinstance(value, Varying):
            return self._ours(type(value).__name__.lower(), **value.arguments())
        if isinstance(value, Mapping):
            pairs = (f"{self.write(key)}: {self.write(item)}" for key, item in value.items())
            return f"{{{', '.join(pairs)}}}"
        if isinstance(value, PerPatch):
            entries = value.values.tolist()
            given = dict(zip(value.names, entries, strict=True)) if value.names else entries
            return self._ours("per_patch", given)
        if isinstance(value, Event):
            names = {"species": value.species, "patch": value.patches}
            where = {k: x[0] if len(x) == 1 else list(x) for k, x in names.items() if x is not None}
            what = {"amount": value.amount} if value.kind == "add" else value.parameters or {}
            return self._ours(f"events.{value.kind}", value.time, **where, **what)
        if isinstance(value, Landscape):
            for shape in ("chain", "ring", "star", "complete"):
                if getattr(Landscape, shape)(value.n_patches) == value:
                    return self._ours(f"Landscape.{shape}", value.n_patches)
        if isinstance(value, Value):
            return self._ours(f"{type(value).__name__}.from_dict", value.to_dict())
        if isinstance(value, Model):
            return self._model(value)
        if isinstance(value, BaseParams):
            given = {name: field for name, field in value if name in value.model_fields_set}
            return self.call(self.write(type(value)), **given)
        if isinstance(value, SimpleNamespace):
            return self.call(self.write(SimpleNamespace), **vars(value))
        if getattr(value, "__name__", "") == "<lambda>":
            return self._source(value)
        if callable(value) and hasattr(value, "__name__"):
            return self.name(value.__name__, value)
        raise Unwritable(f"a {type(value).__name__} cannot be written as code")

    def name(self, name: str, value: Any) -> str:
        """Import or define `name`, so that it stands for the value."""
        if name in self._bound:
            if self._bound[name] is not value:
                raise Unwritable(f"two different things are called {name}")
            return name
        self._bound[name] = value
        own = getattr(value, "__name__", "<")
        if isinstance(value, ModuleType):
            parent, _, last = own.rpartition(".")
            line = f"from {parent} import {last}" if parent else f"import {last}"
            self._imports.add(line + f" as {name}" * (name != last))
        elif home := _home(value):
            self._imports.add(f"from {home} import {own}" + f" as {name}" * (name != own))
        elif callable(value) and own.isidentifier():
            source = self._source(value)
            self._definitions.append(source + f"\n\n{name} = {own}" * (name != own))
        else:
            self._definitions.append(f"{name} = {self.write(value)}")
        return name

    def _model(self, model: Model) -> str:
        options = {}
        for name, argument in inspect.signature(Model).parameters.items():
            unsaid: Any = (argument.default, {}, Landscape([[0]]))
            if argument.kind is argument.KEYWORD_ONLY and getattr(model, name) not in unsaid:
                options[name] = getattr(model, name)
        species, parameters = model.web or list(model.species), dict(model.parameters)
        return self._ours("Model", model.equations, species, parameters, **options)

    def _array(self, array: np.ndarray) -> str:
        numpy = self.name("np", np)
        if array.ndim == 1 and len(array) > 8 and array.dtype == float and np.isfinite(array).all():
            ends = array[0], array[-1], len(array)
            for space in (np.linspace, np.geomspace)[: 1 + bool((array > 0).all())]:
                if np.array_equal(array, space(*ends)):
                    return self.call(f"{numpy}.{space.__name__}", *ends)
        return self.call(f"{numpy}.array", array.tolist())

    def _source(self, thing: Any) -> str:
        """The text of a user's function or class. Whatever it uses is defined before it."""
        thing = inspect.unwrap(thing)
        source = _find_source(thing)
        if isinstance(thing, FunctionType):
            scope = thing.__globals__ | closure_of(thing)
        else:
            scope = vars(sys.modules[thing.__module__])
        try:
            outer = names_in(compile(source, "<copy>", "exec")) & scope.keys()
        except SyntaxError:
            raise Unwritable(f"{thing.__name__} does not run outside its own place") from None
        for node in ast.walk(parse_python(source)):
            if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Load) and node.id in outer:
                self.name(node.id, scope[node.id])
        return source


def code_for(data: Callable[..., Any], params: BaseParams, /, **arguments: Any) -> str:
    """Code that calls `data` with the parameters, and with those `arguments` that it takes."""
    script, taken = Script(), inspect.signature(data).parameters
    if not any(each.kind is each.VAR_KEYWORD for each in taken.values()):
        arguments = {name: value for name, value in arguments.items() if name in taken}
    function = script.write(data)
    return script.returning(f"({function})" if " " in function else function, params, **arguments)


def _home(value: Any) -> str:
    """The shortest name of an installed module that offers the value, if there is one."""
    module = "numpy" if isinstance(value, np.ufunc) else getattr(value, "__module__", None) or ""
    if module.partition(".")[0] != PACKAGE and not is_library(module):
        return ""
    parts, name = module.split("."), getattr(value, "__name__", "")
    homes = (".".join(parts[: n + 1]) for n in range(len(parts)))
    return next((home for home in homes if getattr(sys.modules.get(home), name, 0) is value), "")


def _find_source(thing: Any) -> str:
    """The text of a function or class. `inspect` cannot find a lambda, or a notebook's classes."""
    if thing.__name__ == "<lambda>":
        # One line may hold several, so take the innermost that holds all of this one's steps.
        steps = [(line, column) for line, _, column, last in thing.__code__.co_positions() if last]
        for node in _last_first(ast.Lambda, [thing.__code__.co_filename]):
            start, end = (node.lineno, node.col_offset), (node.end_lineno, node.end_col_offset)
            if node.lineno == thing.__code__.co_firstlineno and all(start < x < end for x in steps):
                return ast.unparse(node)
    else:
        with suppress(OSError, TypeError):
            source = textwrap.dedent(inspect.getsource(thing)).rstrip()
            # If its file was edited since, something else may stand on those lines.
            if re.search(rf"^(def|class) {thing.__name__}\b", source, re.M):
                return source
        # A class does not know its cell, so the cells that IPython keeps are searched.
        cells = [name for name, kept in list(linecache.cache.items()) if kept[1:2] == (None,)]
        for node in _last_first(ast.ClassDef, cells):
            if node.name == thing.__name__:
                return ast.unparse(node)
    raise Unwritable(f"the source of {thing.__name__} cannot be found")


def _last_first(kind: type, files: list[str]) -> Iterator[Any]:
    for file in reversed(files):
        with suppress(SyntaxError):
            nodes = list(ast.walk(parse_python("".join(linecache.getlines(file)))))
            yield from (node for node in reversed(nodes) if isinstance(node, kind))
