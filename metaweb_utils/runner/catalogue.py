"""Finds the notebooks that a command names, and works out the values to run them with.

A bad `-p NAME VALUE` is refused before any notebook starts. The name says how to check it: it is a
shared setting, a field of the paper's `Params`, or `<field>_values` for an axis. Any other must be
of its default's kind, or a count if the notebook gives it to `report.size`.
"""

import ast
import functools
import json
import math
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from pydantic_core import to_jsonable_python

from metaweb_utils.params import BaseParams, parse_python, parse_text, unknown_name
from metaweb_utils.report.settings import Settings, Variant, check_count, paper_of, read_variant

_PACKAGE = Path(__file__).parents[1]
# A wheel carries the notebooks inside the package; a checkout has them beside it.
NOTEBOOKS = (_PACKAGE if (_PACKAGE / "notebooks").is_dir() else _PACKAGE.parent) / "notebooks"
_PLACES = ("out", "store", "scheduler", "workers")


class Parameter(NamedTuple):
    """One line of a parameters cell. Its `default` is `...` if only running it can tell."""

    default: Any
    help: str


@dataclass(frozen=True)
class Notebook:
    """A notebook, named `<paper>/<file>`, or `<file>` if it belongs to no paper."""

    name: str
    path: Path

    @property
    def paper(self) -> str:
        return self.name.split("/")[0]

    @functools.cached_property
    def _content(self) -> dict[str, Any]:
        try:
            content = json.loads(self.path.read_bytes())
            cells = [cell | {"source": "".join(cell["source"])} for cell in content["cells"]]
            return {"metadata": {}, **content, "cells": cells}
        except (ValueError, KeyError, TypeError):
            raise ValueError(f"{self.path} is not a Jupyter notebook") from None

    @property
    def cells(self) -> list[dict[str, Any]]:
        return self._content["cells"]

    @property
    def code(self) -> str:
        return "\n".join(cell["source"] for cell in self.cells if cell["cell_type"] == "code")

    @property
    def original(self) -> Path:
        """The notebook of which this is an executed copy, or else itself."""
        recorded = Path(self._content["metadata"].get("papermill", {}).get("input_path") or "")
        found = recorded.name == self.path.name and recorded.is_file()
        return (recorded if found else self.path).absolute()

    @property
    def output_names(self) -> set[str]:
        """Its own name, and the one that it gives to `Report`, which a copy may have kept."""
        given = re.findall(r"""^[^#\n]*\bReport\(\s*["']([^"'\n]+)["']\s*,""", self.code, re.M)
        return {self.name, *given}

    @property
    def title(self) -> str:
        lines = (c["source"].split("\n")[0] for c in self.cells if c["cell_type"] == "markdown")
        return next((line.lstrip("# ") for line in lines if line.startswith("#")), self.name)

    @functools.cached_property
    def parameters(self) -> dict[str, Parameter]:
        """Read with `ast`, as papermill's own reader drops some lines."""
        return self._assigned("parameters")

    @property
    def kept_values(self) -> dict[str, Any]:
        """What an executed copy keeps: its cell of values as it now stands, but not its places."""
        recorded = self._content["metadata"].get("papermill", {}).get("parameters", {})
        values = {}
        for name, line in self._assigned("injected-parameters").items():
            value = recorded.get(name, ...) if line.default is ... else line.default  # such as inf
            if value is not ... and not (name in _PLACES and self.has_setting(name)):
                values[name] = value
        return values

    def has_setting(self, name: str) -> bool:
        """Whether it has this shared parameter. A user's `scale = 2.5` only has the name of one."""
        if name not in Settings.model_fields or name not in self.parameters:
            return False
        try:
            if (default := self.parameters[name].default) not in (None, ...):
                Settings.read({name: default})
        except ValueError:
            return False
        return True

    def _assigned(self, tag: str) -> dict[str, Parameter]:
        tagged = (c for c in self.cells if tag in c.get("metadata", {}).get("tags", ()))
        source = next((cell["source"] for cell in tagged), "")
        try:
            statements = parse_python(source).body
        except SyntaxError as error:
            raise ValueError(f"the parameters cell of {self.name} has an error: {error}") from None
        lines, found = source.encode().splitlines(), {}
        for statement in statements:
            match statement:
                case ast.Assign([ast.Name(name)], value) | ast.AnnAssign(ast.Name(name), _, value):
                    rest = lines[(statement.end_lineno or 1) - 1][statement.end_col_offset :]
                    default: Any = ...
                    with suppress(ValueError):
                        default = ast.literal_eval(value) if value else ...
                    found[name] = Parameter(default, rest.decode().strip("# "))
        return found


Plans = dict[Notebook, dict[str, Any]]  # the values for each notebook


def all_notebooks() -> list[Notebook]:
    """Every notebook of the collection, the papers' first."""
    paths = sorted(NOTEBOOKS.glob("[a-z]*/*.ipynb")) + sorted(NOTEBOOKS.glob("*.ipynb"))
    names = [path.relative_to(NOTEBOOKS).with_suffix("").as_posix() for path in paths]
    return [Notebook(name, path.resolve()) for name, path in zip(names, paths, strict=True)]


def select(names: Sequence[str]) -> list[Notebook]:
    """The notebooks that some names mean: a paper's, one of ours, or a file. No names mean all."""
    known = all_notebooks()
    return list(dict.fromkeys(n for name in names for n in _named(name, known))) if names else known


def _named(name: str, known: list[Notebook]) -> list[Notebook]:
    path = Path(name)
    if path.suffix == ".ipynb" and path.is_file():
        paper = path.resolve().parent.name
        in_paper = any(notebook.paper == paper for notebook in known)
        return [Notebook(f"{paper}/{path.stem}" if in_paper else path.stem, path.resolve())]
    bare = name.removesuffix(".ipynb").removeprefix("notebooks/").rstrip("/")
    if found := [notebook for notebook in known if bare in (notebook.name, notebook.paper)]:
        return found
    found = [notebook for notebook in known if notebook.path.stem == bare]
    if len(found) > 1:
        raise ValueError(f"{name!r} could be any of {', '.join(n.name for n in found)}")
    if not found:
        names = {part for n in known for part in (n.name, n.paper, n.path.stem)}
        raise ValueError(unknown_name("notebook", name, sorted(names)))
    return found


def plan(notebooks: list[Notebook], options: dict[str, Any], given: dict[str, str]) -> Plans:
    """The values for each notebook. A parameter goes to every notebook that has it."""
    known = {name for notebook in notebooks for name in notebook.parameters}
    for name in sorted(given.keys() - known):
        raise ValueError(unknown_name("parameter", name, sorted(known)))
    plans = {}
    for notebook in notebooks:
        asked = {"scale": "quick"} | notebook.kept_values | options | given
        if asked["scale"] == "paper":
            asked.setdefault("store", Path(asked["out"]).expanduser() / ".store")
        shared = {name: value for name, value in asked.items() if notebook.has_setting(name)}
        settings = Settings.read(shared)
        values = notebook.kept_values | {name: getattr(settings, name) for name in shared}
        own = {n: text for n, text in given.items() if n in notebook.parameters and n not in shared}
        plans[notebook] = values | (own and _checked(notebook, own, values))
    return plans


def variants(plans: Plans) -> dict[str, Variant]:
    """The variant behind each name that results are saved under, read and tried."""
    found: dict[str, Variant] = {}
    for notebook, values in plans.items():
        default = notebook.parameters.get("variant", (None,))[0]
        if (given := values.get("variant", default)) is not ...:  # else only the notebook can tell
            names = notebook.output_names - {notebook.name} or {notebook.name}
            found |= {name: read_variant(given, name) for name in names}
    unchanged = [name for name, variant in found.items() if not variant.fields]
    if 0 < len(unchanged) < len(found):
        raise ValueError(
            f"{unchanged[0]} takes no variant, and its results would mix with the variant's: "
            "name just the paper or the notebooks to run"
        )
    return found


def _checked(notebook: Notebook, given: dict[str, str], others: dict[str, Any]) -> dict[str, Any]:
    model = getattr(paper_of(notebook.name), "Params", BaseParams)
    chosen = {name: parse_text(text) for name, text in given.items()}
    values = {name: p.default for name, p in notebook.parameters.items()} | others | chosen
    fields = {n: v for n, v in values.items() if n in model.model_fields and v not in (None, ...)}
    params = model(**fields) if fields else None
    for name, value in chosen.items():
        default = notebook.parameters[name].default
        if name in fields or (value is None and default is None):
            continue
        if (field := name.removesuffix("_values")) in model.model_fields:
            # papermill would turn a tuple into text.
            chosen[name] = to_jsonable_python((params or model()).axis(field, value))
        elif default is not None:
            # In our notebooks a whole number is a count. Elsewhere `K = 3` may be any number.
            ours = notebook.name in {known.name for known in all_notebooks()}
            chosen[name] = _like(name, given[name], default, counts=ours)
        elif re.search(rf'\.size\(\s*"{name}"', notebook.code):
            check_count(name, value)
    return chosen


def _items(typed: str) -> list[Any]:
    """The items of a list as they were typed, so that a name such as 007 is not yet a number."""
    if not isinstance(parse_text(typed), list):
        return [typed]
    try:
        items = parse_python(text := typed.strip(), "eval").body.elts
    except (SyntaxError, AttributeError):
        return [word.strip().strip("'\"") for word in text[1:-1].split(",")]
    quoted = [getattr(item, "value", None) for item in items]
    return [
        inner if isinstance(inner, str) else ast.get_source_segment(text, item)
        for item, inner in zip(items, quoted, strict=True)
    ]


def _like(name: str, typed: str, default: Any, counts: bool) -> Any:
    if isinstance(default, list | tuple):
        kind = 0.0 if {*map(type, default)} == {int, float} else next(iter(default), None)
        return [_like(name, item, kind, counts) for item in _items(typed)]
    if isinstance(default, str):
        return typed
    value = parse_text(typed)
    if isinstance(default, bool):
        allowed, fits = "true or false", isinstance(value, bool)
    elif isinstance(default, int) and counts:
        allowed, fits = "a whole number", type(value) is int
    else:
        allowed, fits = "a finite number", type(value) in (int, float) and math.isfinite(value)
    if isinstance(default, int | float) and not fits:
        raise ValueError(f"{name} must be {allowed}, not {value!r}")
    return value
