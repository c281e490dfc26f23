"""A notebook's parameters: the settings that all share, its variant, and a manifest's record."""

import hashlib
import importlib.util
import linecache
import math
import os
import re
import runpy
import sys
import traceback
from collections.abc import Mapping
from pathlib import Path
from types import ModuleType
from typing import Any, Literal, NamedTuple, Self

import numpy as np

from metaweb_utils.params import BaseParams, parameter, parse_text, unknown_name, whole_number
from metaweb_utils.sweep.fingerprint import checksum

_ASSIGNED = re.compile(r"^(\w+) *(?::[^=\n]+)?=(?!=)", re.M)
_DATA = (type(None), str, int, float, list, tuple, dict, os.PathLike, np.generic)


class Settings(BaseParams):
    """How a notebook is run, as opposed to what it models."""

    scale: Literal["quick", "paper"] = parameter("quick", "Size of the run", source="chosen")
    seed: int = parameter(1, "Seed of every random draw", source="chosen", ge=0)
    out: str = parameter("build", "Folder for figures and verdicts", source="chosen", min_length=1)
    pdf: bool = parameter(False, "Also save figures as PDF", source="chosen")
    workers: int | None = parameter(None, "Threads", source="chosen", ge=1)
    store: str | None = parameter(None, "Folder that keeps finished work", source="chosen")
    scheduler: Any = parameter(None, "A Dask client, or a scheduler's address", source="chosen")

    @classmethod
    def read(cls, namespace: Mapping[str, Any]) -> Self:
        """Pick the settings out of a notebook's variables, some of which papermill left as text."""
        values = {}
        for name in sorted(namespace.keys() & cls.model_fields.keys()):
            given = namespace[name]
            given = os.fspath(given) if isinstance(given, os.PathLike) else given
            parsed = parse_text(given)
            # A folder may be called "2024".
            is_text = name == "out" or (name in ("store", "scheduler") and parsed is not None)
            values[name] = given if is_text else parsed
        return cls(**values)


def check_count(name: str, value: Any) -> int | None:
    """A size such as the number of replicates, from a number or its text."""
    value = parse_text(value)
    return None if value is None else whole_number(name, value, least=1)


class Variant(NamedTuple):
    """What a user changed, as arguments of the paper's `Params`, and how a manifest names it."""

    fields: dict[str, Any] = {}
    label: dict[str, str] | None = None


def paper_of(notebook: str) -> Any:
    """The module of the paper that `<paper>/<name>` belongs to, or None."""
    paper = notebook.split("/")[0]
    if paper.isidentifier() and importlib.util.find_spec(name := f"metaweb_utils.{paper}"):
        return importlib.import_module(name)
    return None


def read_variant(given: Any, notebook: str, name: str = "") -> Variant:
    """A dictionary of `Params`' overrides, or the path of a Python file that defines some.

    It is refused unless `paper.model(paper.Params(**fields))` can be built. In a notebook that
    belongs to no paper, `variant` is just a name of the user's.
    """
    if (parsed := parse_text(given)) is None:
        return Variant()
    from metaweb_utils.model.variants import OVERRIDES, PaperParams  # the engine is slow to import

    paper = paper_of(notebook)
    if not issubclass(getattr(paper, "Params", object), PaperParams):
        return Variant()
    if isinstance(parsed, Mapping):
        for key in parsed.keys() - set(OVERRIDES):
            raise ValueError(f"variant: {unknown_name('name', key, OVERRIDES)}")
        fields, where = dict(parsed), "variant"
    elif isinstance(given, str | os.PathLike):
        path = Path(given).expanduser()
        fields = {key: value for key, value in _defined_in(path).items() if key in OVERRIDES}
        name, where = path.name, f"the variant {given}"
    else:
        raise ValueError(f"variant must be a dict or the path of a Python file, not {given!r:.60}")
    try:
        params = paper.Params(**fields)
        paper.model(params)
    except Exception as error:  # the user's function may raise anything
        raise ValueError(f"{where} cannot be used in {notebook}. {error}") from None
    if not params.variant:
        raise ValueError(f"{where} defines none of {', '.join(OVERRIDES)}")
    parts = (getattr(value, "__name__", key) for key, value in params.variant.items())
    digest = checksum(params.model_dump_json(include=set(OVERRIDES)).encode())
    return Variant(params.variant, {"name": name or ", ".join(parts), "sha256": digest})


def _defined_in(path: Path) -> dict[str, Any]:
    """Run a file, which may import the modules beside it."""
    if not path.is_file():
        raise ValueError(f"variant must be a Python file, and there is none at {path.absolute()}")
    file = str(path.resolve())
    linecache.checkcache(file)  # so that a message quotes today's line
    sys.path.insert(0, folder := os.path.dirname(file))
    try:
        names = runpy.run_path(file, run_name="<variant>")
    except (Exception, SystemExit) as error:
        lines = [f.lineno for f in traceback.extract_tb(error.__traceback__) if f.filename == file]
        line = lines[-1] if lines else getattr(error, "lineno", None)
        reason = error.msg if isinstance(error, SyntaxError) and not lines else error
        place = f"{path}, line {line}" if line else path
        raise ValueError(f"the variant {place}: {type(error).__name__}: {reason}") from None
    finally:
        sys.path.remove(folder)
    # `from <paper> import equations` brings a module, and overrides nothing.
    return {name: value for name, value in names.items() if not isinstance(value, ModuleType)}


def provenance(namespace: Mapping[str, Any]) -> dict[str, Any]:
    """The notebook's own parameters, and a checksum of each file that they name.

    It names no time, user or folder, so that a rerun gives the same bytes.
    """
    if isinstance(cells := namespace.get("In"), list):
        # The parameters cell is known by the shared settings, and papermill's by its heading.
        own = [cell for cell in cells if Settings.model_fields.keys() & _ASSIGNED.findall(cell)][:1]
        added = [cell for cell in cells if cell.startswith("# Parameters\n")]
        names = [name for name in _ASSIGNED.findall("\n".join(own + added)) if name in namespace]
    else:  # a script has no cells
        names = [n for n, value in namespace.items() if n[0] != "_" and isinstance(value, _DATA)]
    files: dict[str, str] = {}
    values = {n: _plain(namespace[n], files) for n in names if n not in Settings.model_fields}
    return {"parameters": values, "files": files}


def _plain(value: Any, files: dict[str, str]) -> Any:
    """A value as JSON can hold it."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _plain(item, files) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item, files) for item in value]
    if isinstance(value, str | os.PathLike):
        text = os.fspath(value)
        path = Path(os.path.expanduser(text))
        # "/day" is a unit.
        if path.is_absolute() and (len(path.parts) > 2 or os.path.exists(path)):
            text = path.name or text
        if os.path.isfile(path) and os.access(path, os.R_OK):
            with path.open("rb") as file:
                files[text] = hashlib.file_digest(file, "sha256").hexdigest()
        return text
    if isinstance(value, range) or (isinstance(value, float) and not math.isfinite(value)):
        return str(value)
    if isinstance(value, int | float | None):
        return value
    # Not its repr, which may hold an address in memory.
    return f"<{getattr(value, '__qualname__', type(value).__name__)}>"
