"""A few runs of each sweep, kept so that later code can be asked whether it still gives them."""

import importlib
import json
import math
import re
from collections.abc import Mapping
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from metaweb_utils.sweep.fingerprint import checksum
from metaweb_utils.sweep.resuming import is_sensitive
from metaweb_utils.sweep.seeds import replicate_rng
from metaweb_utils.sweep.work import Work

RUNS_PER_SWEEP = 3


def _address(thing: Any) -> str:
    """Such as `metaweb_utils.adaptive_hybrid:persistence`, whichever file of the paper holds it."""
    paper = ".".join(str(getattr(thing, "__module__", "")).split(".")[:2])
    return f"{paper}:{getattr(thing, '__qualname__', '')}"


def _find(address: str) -> Any:
    """What a paper offers under a name. Older manifests also name a file, which is ignored."""
    found = re.fullmatch(r"(metaweb_utils\.\w+)[\w.]*:(\w+)", address)
    return found and getattr(importlib.import_module(found[1]), found[2], None)


def _plain(value: Any) -> Any:
    value = np.asarray(value).item()
    return None if isinstance(value, float) and not math.isfinite(value) else value


def sample(work: Work, result: xr.Dataset, store: str | None) -> list[dict[str, Any]]:
    """Runs spread over the grid and the replicates. Code outside the package gives none."""
    ours = all(_find(_address(x)) is x for x in (work.measure, type(work.grid.params)))
    if not ours or any(getattr(params, "variant", None) for params in work.grid):
        return []
    tries = range(1, 1 + min(3 * RUNS_PER_SWEEP, result["status"].size))
    # Golden-ratio steps, since even ones would fall on the same row of every grid.
    runs = (_run_at(work, result, number * 0.6180339887 % 1) for number in tries)
    return list(islice((run for run in runs if _remembered(run, store)), RUNS_PER_SWEEP))


def _remembered(run: Mapping[str, Any], store: str | None) -> bool:
    """`is_repeatable`, kept in the store so that redrawing a figure need not find it again."""
    if store is None:
        return is_repeatable(run)
    folder, name = Path(store).expanduser() / "samples", checksum(json.dumps(run).encode())
    notes = {True: folder / f"{name}.repeatable", False: folder / f"{name}.chaotic"}
    for answer, note in notes.items():
        if note.exists():
            return answer
    answer = is_repeatable(run)
    with suppress(OSError):  # a read-only store
        folder.mkdir(exist_ok=True)
        notes[answer].touch()
    return answer


def _run_at(work: Work, result: xr.Dataset, fraction: float) -> dict[str, Any]:
    status = result["status"]
    index = int(fraction * status.size)
    point, replicate = divmod(index, status.sizes["replicate"])
    params: Any = work.grid[point]
    scalars = [str(name) for name in result.data_vars if result[name].dims == status.dims]
    return {
        "measure": _address(work.measure),
        "model": _address(type(params)),
        "params": params.model_dump(mode="json", exclude_unset=True),
        "seed": work.seed,
        "replicate": replicate,
        "results": {name: _plain(result[name].values.flat[index]) for name in scalars},
    }


def is_repeatable(run: Mapping[str, Any]) -> bool:
    """Whether a run survives a change in the last digits of its parameters.

    A chaotic run does not, and so would differ on a processor that rounds differently.
    """

    def differs(params: Any) -> bool:
        results = rerun({**run, "params": params.model_dump(mode="json", exclude_unset=True)})
        return not all(map(_alike, results.values(), run["results"].values()))

    return not is_sensitive(_find(run["model"])(**run["params"]), differs)


def _alike(first: Any, second: Any) -> bool:
    if isinstance(first, float) and isinstance(second, float):
        return abs(first - second) <= 1e-5 * max(0.1, abs(second))
    return bool(first == second)


def rerun(run: Mapping[str, Any]) -> dict[str, Any]:
    """What today's code gives for a sampled run."""
    measure, model = _find(run["measure"]), _find(run["model"])
    if measure is None or model is None:
        raise ValueError(f"{run['measure']} no longer exists")
    rng = replicate_rng(run["seed"], run["replicate"])
    results = {"status": "ok"} | measure(model(**run["params"]), rng)
    names = run["results"] if results["status"] == "ok" else ["status"]
    return {name: _plain(results.get(name)) for name in names}
