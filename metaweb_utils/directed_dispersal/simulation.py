"""One invasion over time: its start, its samples, and the movement at those."""

import math
import warnings
from typing import Any

import numpy as np
import xarray as xr

from metaweb_utils.directed_dispersal.batches import batches, is_changing
from metaweb_utils.directed_dispersal.kernel import VARIABLES
from metaweb_utils.directed_dispersal.logarithms import evaluate, rates, to_logarithms, to_variables
from metaweb_utils.directed_dispersal.params import CONSUMERS, SPECIES, Params, model
from metaweb_utils.model.dwindling import DyingAway
from metaweb_utils.model.results import POPULATION, run_dataset
from metaweb_utils.model.starts import read_start, renamed
from metaweb_utils.sweep.seeds import Seed, replicate_rng, stream

# A Model's advice is about `alive`, which this paper's results do not have.
warnings.filterwarnings("ignore", category=DyingAway, module=__name__)

_PATCHES, _MODEL_PATCHES = (1, 2), ("patch 1", "patch 2")
_UNDERFLOW = 1e-290
_MOST_SAMPLES = 2_000_000
FOLLOWED = ("survival", "variance")  # a run's abundances do not say what its parameters were


def simulate(
    params: Params, seed: Seed = 0, replicate: int = 0, *, start: Any = None
) -> xr.Dataset:
    """The resident from time -`settling_time`, and the invader from time 0 to `duration`.

    `start` is the state at time 0, in any form that `Model.simulate` takes. It takes the place of
    both the settling and the invasion. `seed` and `replicate` decide a drawn start, a noise and a
    `variance`. Varying parameters and `variance` act from time 0, on the ordinary `model`.

    `abundance` is (time, species, patch). It underflows to 0 where `log10_abundance` and each
    consumer's `log10_total` do not. `resource`, `density` and `log10_resource` are parts of these.
    """
    rng, (batch,) = replicate_rng(seed, replicate), batches([params])
    time = _sample_times(params if start is None else params.replace(settling_time=0))
    parts, varied = [], {}
    if start is None:
        batch.settle(time[time < 0] + params.settling_time)
        parts.append(batch.samples())
        batch.introduce()
    else:
        logs = _read_logarithms(start(stream(rng, "start")) if callable(start) else start)
        batch.states = to_variables(batch.structure, logs[None])
    if is_changing(params) and batch.status == "ok":
        plain = model(params.replace(mutant_encounter_rate=None, mutant_handling_time=None))
        first = np.exp(to_logarithms(batch.structure, batch.states)[0][0])
        run = plain.simulate(
            first, params.duration, times=time[time >= 0], seed=rng, tolerance=params.tolerance
        )
        with np.errstate(divide="ignore"):
            parts.append((np.log(run.abundance.values), np.log(run.abundance.values.sum(axis=2))))
        series = [run[name].reindex(time=time) for name in params.parameters if name in run]
        varied, status = {x.name: (x.dims, x.values) for x in series}, run.status.item()
    else:
        batch.begin(params.duration, time[time >= 0])
        batch.run(params.duration)
        parts.append(batch.samples())
        status = batch.status.item()
    logs, log_totals = map(np.concatenate, zip(*parts, strict=True))
    variables: dict[Any, Any] = {
        "abundance": (("time", *POPULATION), np.exp(logs)),
        "log10_abundance": (("time", *POPULATION), logs / math.log(10)),
        "resource": (("time", "patch"), np.exp(logs[:, 0])),
        "density": (("time", "consumer", "patch"), np.exp(logs[:, 1:])),
        "log10_resource": (("time", "patch"), logs[:, 0] / math.log(10)),
        "log10_total": (("time", "consumer"), log_totals[:, 1:] / math.log(10)),
    }
    labels = {"time": time, "species": SPECIES, "consumer": CONSUMERS, "patch": _PATCHES}
    return run_dataset(params, rng, status, variables | varied, labels, duration=params.duration)


def _sample_times(params: Params) -> np.ndarray:
    """The multiples of the sampling interval that fall within the run."""
    interval = params.sampling_interval
    before, after = params.settling_time / interval, params.duration / interval
    if before + after > _MOST_SAMPLES:
        raise ValueError(
            f"sampling_interval {interval:g} gives {before + after:.3g} samples; "
            f"at most {_MOST_SAMPLES:,} are allowed"
        )
    steps = np.arange(-math.floor(before + 1e-9), math.floor(after + 1e-9) + 1)
    return np.clip(steps * interval, -params.settling_time, params.duration)


def start(params: Params, seed: Seed = 0, replicate: int = 0) -> dict[str, list[float]]:
    """Each species' abundance in the two patches at time 0, by the names that `model` uses.

    The resident has had `settling_time` alone, and the invader has just arrived at its `inoculum`.
    """
    replicate_rng(seed, replicate)
    (batch,) = batches([params])
    batch.settle()
    if batch.status != "ok":
        raise ValueError(f"the resident's run failed: {batch.status.item()}")
    batch.introduce()
    (logs,), _ = to_logarithms(batch.structure, batch.states)
    for species, patch in np.argwhere(np.isfinite(logs) & (logs < math.log(_UNDERFLOW)))[:1]:
        warnings.warn(
            f"the {SPECIES[species]} on patch {_PATCHES[patch]} is at "
            f"1e{logs[species, patch] / math.log(10):.0f}, which underflows in this start, so it "
            "cannot grow back. This paper's simulate follows it, if you give it no start.",
            RuntimeWarning,
            stacklevel=2,
        )
    return dict(zip(SPECIES, np.exp(logs).tolist(), strict=True))


def _read_logarithms(given: Any) -> np.ndarray:
    """By species and patch. Where an earlier run has underflowed, its logarithms are used."""
    given = renamed(given, {}, {1: "patch 1", 2: "patch 2", "1": "patch 1", "2": "patch 2"})
    abundance, is_open, _ = read_start(given, (_MODEL_PATCHES, SPECIES, ()))
    if not is_open.all():
        raise ValueError("start is a run that destroyed a patch; continue it with its Model")
    with np.errstate(divide="ignore"):
        logs = np.log(abundance)
    if "log10_abundance" in getattr(given, "data_vars", ()):
        kept = given.log10_abundance.sel(species=list(SPECIES), patch=list(_MODEL_PATCHES))
        kept = kept.sel(time=kept.time.max()) if "time" in kept.dims else kept
        exact = kept.transpose("species", "patch").values * math.log(10)
        logs = np.where(np.maximum(logs, exact) < math.log(_UNDERFLOW), exact, logs)
    return logs


def leaving_rates(params: Params, abundance: xr.DataArray) -> xr.DataArray:
    """The rate per head at which each species leaves each patch, at these abundances.

    `abundance` is by species and patch, as in a run, and may have time or any other dimensions.
    """
    sizes = getattr(abundance, "sizes", {})
    if (sizes.get("species"), sizes.get("patch")) != (len(SPECIES), 2):
        raise ValueError("abundance must be a DataArray over all three species and both patches")
    (batch,) = batches([params])
    params.refuse("leaving_rates", but=FOLLOWED)
    ordered = abundance.sel(species=list(SPECIES)) if "species" in abundance.coords else abundance
    ordered = ordered.transpose("species", "patch", ...)
    x = ordered.values.reshape(VARIABLES, -1).astype(float)
    time = (xr.zeros_like(ordered[0, 0]) + ordered.coords.get("time", 0.0)).values.ravel()
    leaving = [rates(batch.structure, i, "leaving") for i in range(len(SPECIES))]
    found = np.array([evaluate(record, x, batch.parameters[0], time) for record in leaving])
    return ordered.copy(data=found.reshape(ordered.shape)).transpose(*abundance.dims)
