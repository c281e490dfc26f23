"""A few runs of each sweep, kept so that later code can be asked whether it still gives them."""

import importlib
import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from metaweb_utils.sweep.seeds import replicate_rng
from metaweb_utils.sweep.work import Work

if TYPE_CHECKING:
    import xarray as xr

RUNS_PER_SWEEP = 3


def _address(thing: Any) -> str:
    return f"{getattr(thing, '__module__', '')}:{getattr(thing, '__qualname__', '')}"


def _find(address: str) -> Any:
    module, _, name = address.partition(":")
    if module.split(".")[0] != "metaweb_utils":
        return None
    return getattr(importlib.import_module(module), name, None)


def _plain(value: Any) -> Any:
    value = np.asarray(value).item()
    return None if isinstance(value, float) and not math.isfinite(value) else value


def sample(work: Work, result: "xr.Dataset") -> list[dict[str, Any]]:
    """Runs spread over the grid and the replicates. A measure outside the package gives none."""
    if _find(_address(work.measure)) is not work.measure:
        return []
    runs = result["status"]
    scalars = [str(name) for name in result.data_vars if result[name].dims == runs.dims]
    samples = []
    for number in range(min(RUNS_PER_SWEEP, runs.size)):
        # Golden-ratio steps, since even ones would fall on the same row of every grid.
        place = np.unravel_index(int((number + 1) * 0.6180339887 % 1 * runs.size), runs.shape)
        point, replicate = divmod(int(np.ravel_multi_index(place, runs.shape)), runs.shape[-1])
        params = work.grid[point]
        samples.append(
            {
                "measure": _address(work.measure),
                "model": _address(type(params)),
                "params": params.model_dump(mode="json", exclude_unset=True),
                "seed": work.seed,
                "replicate": replicate,
                "results": {name: _plain(result[name].values[place]) for name in scalars},
            }
        )
    return samples


def rerun(run: Mapping[str, Any]) -> dict[str, Any]:
    """What today's code gives for a sampled run."""
    measure, model = _find(run["measure"]), _find(run["model"])
    if measure is None or model is None:
        raise ValueError(f"{run['measure']} no longer exists")
    rng = replicate_rng(run["seed"], run["replicate"])
    results = {"status": "ok"} | measure(model(**run["params"]), rng)
    names = run["results"] if results["status"] == "ok" else ["status"]
    return {name: _plain(results.get(name)) for name in names}
