"""Makes the Dataset of one run, for a Model and for each paper alike."""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from metaweb_utils.params import versions
from metaweb_utils.sweep.seeds import replicate_key

POPULATION = ("species", "patch")


def run_dataset(
    params: Any,
    rng: np.random.Generator,
    status: str,
    variables: Mapping[str, Any],
    labels: Mapping[str, Any],
    **attrs: Any,
) -> xr.Dataset:
    """A run's results, with its `status` and with attributes that say how it was made.

    Each variable is one value or a pair (dimensions, array), and `labels` name the positions along
    the dimensions. If the run failed, whatever lies along `time` is NaN, however few samples were
    given. With the attribute `duration`, a later start can tell whether the end was sampled.
    """
    labels = {dim: np.asarray(names) for dim, names in labels.items()}
    arrays, layout = {}, []
    for name, variable in {**variables, "status": status}.items():
        dims, values = variable if isinstance(variable, tuple) else ((), variable)
        if status != "ok" and dims[:1] == ("time",):
            values = np.full((len(labels["time"]), *np.shape(values)[1:]), np.nan)
        arrays[name] = np.asarray(values)
        layout.append((name, dims, arrays[name].shape))
    # Copying a Dataset of the same layout is several times quicker than making one.
    packed = tuple((dim, names.tobytes(), names.dtype) for dim, names in labels.items())
    run = _template(tuple(layout), packed).copy(data=arrays)
    seed, (replicate,) = replicate_key(rng)
    if "duration" in attrs:
        attrs["last_sample"] = labels["time"].max(initial=-np.inf)
    origin = {"seed": seed if seed < 2**63 else str(seed), "replicate": replicate}
    run.attrs = {"params": params.model_dump_json(), **attrs, **origin, **versions()}
    return run


@functools.lru_cache(maxsize=4)
def _template(layout: tuple[Any, ...], labels: tuple[Any, ...]) -> xr.Dataset:
    empty = {name: (dims, np.broadcast_to(0.0, shape)) for name, dims, shape in layout}
    return xr.Dataset(empty, {dim: np.frombuffer(names, dtype) for dim, names, dtype in labels})
