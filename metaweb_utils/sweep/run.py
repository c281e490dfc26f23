"""`sweep`: checks the request, shares out the work and returns the labelled result."""

import os
import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from metaweb_utils.params import BaseParams
from metaweb_utils.sweep import limits
from metaweb_utils.sweep.blocks import Block
from metaweb_utils.sweep.chunks import Backlog
from metaweb_utils.sweep.grid import Grid
from metaweb_utils.sweep.measures import Measure
from metaweb_utils.sweep.progress import progress_bar
from metaweb_utils.sweep.results import Results
from metaweb_utils.sweep.threads import run_locally
from metaweb_utils.sweep.work import Work

if TYPE_CHECKING:
    import xarray as xr


def sweep(
    measure: Measure,
    params: BaseParams,
    *,
    over: Mapping[str, Any] | None = None,
    replicates: int = 1,
    seed: int = 0,
    workers: int | None = None,
    store: str | os.PathLike[str] | None = None,
    scheduler: Any = None,
) -> "xr.Dataset":
    """Run `measure(params, rng)` for every replicate at every point of a grid."""
    from metaweb_utils import __version__

    grid = Grid(params, over, replicates)
    work = Work(measure, grid, seed)
    estimate = getattr(measure, "memory", lambda params: 0)
    run_bytes = max(estimate(point) for point in grid)
    limits.check_fits(run_bytes, limits.allowed_memory(), f"one run of {work.name}")
    results = Results(grid.labels, replicates)
    least = getattr(measure, "least_batch", 8) if work.batch else None
    backlog = Backlog(results.done, grid.size, least, run_bytes)
    with progress_bar(work.name, len(results.done), 0) as bar:

        def receive(block: Block | None) -> None:
            if block is not None:
                results.add(block)
                bar.update(len(block.jobs))

        run_locally(work, backlog, workers or limits.allowed_cores(), receive)
    if failures := results.failures():
        warnings.warn(f"{sum(failures.values())} runs failed: {failures}", RuntimeWarning, 2)
    return results.dataset(
        {"params": params.model_dump_json(), "seed": seed, "version": __version__}
    )
