"""How kernels are compiled and cached.

numba checks only the file that defines a function, and so misses an edit to a callee. Here the
cache is keyed on that file and on every file of ours that it imports, directly or not.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import sys
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
import platformdirs

from metaweb_utils.imports import imported_by, path_of, reached

if numba.config.DISABLE_JIT:
    raise ImportError(
        "metaweb's models cannot run with NUMBA_DISABLE_JIT set, because their vector "
        "instructions exist only in compiled code. Unset it, and start Python again."
    )

# No "reassoc" or "nnan": sums keep their order, and NaN checks keep working.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract"}, "nogil": True}


def _digest(value: Any) -> str:
    return hashlib.sha256(repr(value).encode()).hexdigest()[:16]


@functools.cache
def _source_stamp(path: Path, modified: int) -> str:
    def source(module: str) -> str:
        return path_of(module).read_text(encoding="utf-8")

    own = path.read_text(encoding="utf-8", errors="replace")
    modules = reached([__name__, *imported_by(own)], lambda name: imported_by(source(name), name))
    return _digest([numba.__version__, own, *map(source, modules)])


@functools.cache
def _folders(source_folder: Path) -> list[Path]:
    """Where compiled code is looked for, as far as the first folder in which it can be saved."""
    name = f"{source_folder.name}_{_digest(source_folder)}"
    places = [source_folder / "__pycache__", Path(platformdirs.user_cache_dir("metaweb"), name)]
    if numba.config.CACHE_DIR:
        places.insert(0, Path(numba.config.CACHE_DIR, name))
    for count, folder in enumerate(places, 1):
        with contextlib.suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            if os.access(folder, os.W_OK):
                return places[:count]
    return places


class _Cache:
    """One file for each compiled signature, named after its source and checked when it is read.

    It stands in for numba's cache, which ignores a read-only folder, and whose index can pass old
    code off as new after a kill. Any failure here only costs a compilation, be it a damaged file,
    a full disk, or a change in the private parts of numba that save and load code.
    """

    announces = False

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function, path = function, Path(function.__code__.co_filename).absolute()
        self._source_folder = path.parent
        self._module = f"{path.stem}.{sys.implementation.cache_tag}"
        self._prefix = f"{self._module}.{_source_stamp(path, path.stat().st_mtime_ns)}"

    @property
    def cache_path(self) -> Path:
        return _folders(self._source_folder)[-1]

    def _entry(self, signature: Any, codegen: Any) -> tuple[str, Any]:
        """The file's name, and all that the code in it must have been compiled for."""
        code, cells = self._function.__code__, self._function.__closure__ or ()
        enclosed = _digest(numba.core.serialize.dumps([cell.cell_contents for cell in cells]))
        key = signature, codegen.magic_tuple(), code.co_firstlineno, code.co_code, enclosed
        return f"{self._prefix}.{code.co_name.strip('<>')}.{_digest(key)}.nbc", key

    def load_overload(self, signature: Any, context: Any) -> Any:
        for folder in _folders(self._source_folder):
            with contextlib.suppress(Exception):
                name, key = self._entry(signature, context.codegen())
                content = (folder / name).read_bytes()
                if hashlib.sha256(content[32:]).digest() == content[:32]:
                    # numba would load its whole compiler, for half a second. This is enough.
                    numba.core.runtime.rtsys.initialize(context)
                    saved_key, code = pickle.loads(content[32:])
                    if saved_key == key:
                        return numba.core.compiler.CompileResult._rebuild(context, *code)
        if _Cache.announces and os.environ.get("METAWEB_PROGRESS") != "0":
            _Cache.announces = False
            print("Compiling the model. This happens once on each machine.", flush=True)
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        draft = self.cache_path / f"{self._prefix}.{uuid.uuid4().hex}.tmp"
        with contextlib.suppress(Exception):
            if compiled.library.has_dynamic_globals:  # addresses that hold in this process alone
                return
            name, key = self._entry(signature, compiled.codegen)
            content = numba.core.serialize.dumps((key, compiled._reduce()))
            try:
                draft.write_bytes(hashlib.sha256(content).digest() + content)
                draft.replace(draft.with_name(name))
            finally:
                draft.unlink(missing_ok=True)
            for path in self.cache_path.glob(f"{self._module}.*.nbc"):
                if not path.name.startswith(self._prefix):
                    path.unlink(missing_ok=True)


@functools.cache  # so that a later call does not bring the line back
def announce_compilation() -> None:
    """Print one line when a kernel is first compiled rather than loaded from the cache."""
    _Cache.announces = True


def _cached(dispatcher: Any) -> Any:
    # With no source file, the function is compiled in each process.
    with contextlib.suppress(OSError):
        dispatcher._cache = _Cache(dispatcher.py_func)
    return dispatcher


def _refuse(dispatcher: Any, *args: Any, **kwargs: Any) -> None:
    """Called from Python, code that was compiled with no wrapper would crash."""
    raise TypeError(f"{dispatcher.py_func.__name__} can be called only by a kernel")


def kernel(function: Callable[..., Any]) -> Any:
    """An entry point: called from Python, and run without the GIL."""
    return _cached(numba.njit(**_OPTIONS)(function))


def inlined(function: Callable[..., Any], inline: bool = True) -> Any:
    """A function for kernels to call. It cannot allocate, so it pays for no reference counts.

    LLVM inlines it, as a call would copy every field of a model and a solver.
    """
    bare: dict[str, Any] = {"_nrt": False, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    dispatcher: Any = numba.njit(**_OPTIONS, **bare, forceinline=inline)(function)
    dispatcher.__class__ = type("Internal", (type(dispatcher),), {"__call__": _refuse})
    return _cached(dispatcher)


# The same for a long function, which is compiled once however many call it.
not_inlined = functools.partial(inlined, inline=False)
# This kind takes compiled functions as arguments, and is inlined so that its caller can be cached.
higher_order: Callable[..., Any] = numba.njit(inline="always", **_OPTIONS)
