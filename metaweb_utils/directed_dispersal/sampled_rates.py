"""What can be worked out from the samples of a finished run: movement, and mutants' growth."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from metaweb_utils.directed_dispersal.batches import Batch, batches, in_batches
from metaweb_utils.directed_dispersal.kernel import VARIABLES, rare_growth
from metaweb_utils.directed_dispersal.logarithms import evaluate, rates
from metaweb_utils.directed_dispersal.params import CONSUMERS, SPECIES, Consumer, Params
from metaweb_utils.kernels.tracing.graph import Input

_FOLLOWED = ("survival", "variance")  # a run's abundances do not say what its parameters were


def leaving_rates(params: Params, abundance: xr.DataArray) -> xr.DataArray:
    """The rate per head at which each species leaves each patch, at these abundances.

    `abundance` is by species and patch, as in a run, and may have time or any other dimensions.
    """
    sizes = getattr(abundance, "sizes", {})
    if (sizes.get("species"), sizes.get("patch")) != (len(SPECIES), 2):
        raise ValueError("abundance must be a DataArray over all three species and both patches")
    (batch,) = batches([params])
    params.refuse("leaving_rates", but=_FOLLOWED)
    ordered = abundance.sel(species=list(SPECIES)) if "species" in abundance.coords else abundance
    ordered = ordered.transpose("species", "patch", ...)
    x = ordered.values.reshape(VARIABLES, -1).astype(float)
    time = (xr.zeros_like(ordered[0, 0]) + ordered.coords.get("time", 0.0)).values.ravel()
    leaving = [rates(batch.structure, i, "leaving") for i in range(len(SPECIES))]
    found = np.array([evaluate(record, x, batch.parameters[0], time) for record in leaving])
    return ordered.copy(data=found.reshape(ordered.shape)).transpose(*abundance.dims)


def mutant_fitness(
    params: Params, resource: xr.DataArray, consumer: Consumer, mobilities: Sequence[float]
) -> xr.DataArray:
    """The growth rates of rare mutants of `consumer`, one for each of `mobilities`.

    They have its encounter rate and handling time, unless `params` sets `mutant_encounter_rate` or
    `mutant_handling_time`.

    `resource` is a part of a run's `resource`. It should span tens of cycles, at a sampling
    interval of 0.5 or less. Any community can be the resident, both consumers together included.
    If your own equations make a consumer's rates depend on the consumers' densities, give that
    part of the run's whole `abundance`.
    """
    if consumer not in CONSUMERS:
        raise ValueError(f"consumer must be 'superior' or 'inferior', not {consumer!r}")
    dims = set(getattr(resource, "dims", ()))
    whole = dims == {"time", "species", "patch"} and set(resource["species"].values) == {*SPECIES}
    if not (whole or dims == {"time", "patch"}) or resource.sizes["patch"] != 2:
        raise ValueError("resource must be a run's resource, over time and both patches")
    time = resource["time"].values.astype(float)
    field, intervals = f"{consumer}_mobility", np.diff(time)
    if not len(intervals) or not np.allclose(intervals, intervals[0]) or intervals[0] <= 0:
        raise ValueError("resource must be sampled at even, increasing times")
    params.refuse("mutant_fitness", but=_FOLLOWED)
    mobilities = params.axis(field, mobilities)
    for trait in ("encounter_rate", "handling_time"):
        if own := getattr(params, f"mutant_{trait}"):
            params = params.replace(**{f"{consumer}_{trait}": own})
    ordered = resource.sel(species=list(SPECIES)) if whole else resource
    x = ordered.transpose(..., "patch", "time").values.reshape(-1, len(time)).astype(float)
    species = SPECIES.index(consumer)

    def growth_rates(batch: Batch) -> list[float]:
        batch.check_rates_per_head()
        records = [rates(batch.structure, species, of) for of in ("growth", "leaving", "costs")]
        if any(i >= len(x) for record in records for i in record.inputs(Input.STATE)):
            raise ValueError(
                f"in these equations the {consumer}'s rates depend on the consumers' densities, so "
                "give mutant_fitness the run's whole abundance, and not only its resource"
            )
        found = ([evaluate(record, x, row, time) for record in records] for row in batch.parameters)
        return [rare_growth(np.vstack(each).T, intervals[0]) for each in found]

    growth = in_batches(growth_rates, [params.replace(**{field: d}) for d in mobilities])
    return xr.DataArray(growth, {"mutant_mobility": mobilities})
