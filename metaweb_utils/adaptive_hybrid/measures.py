"""What is measured on a community: how much of it survives, and how much that fluctuates."""

from collections import defaultdict
from typing import Any

import numpy as np

from metaweb_utils.adaptive_hybrid.community import draw_community
from metaweb_utils.adaptive_hybrid.params import Params
from metaweb_utils.adaptive_hybrid.simulation import batch_key, integrate, is_accelerated, run_bytes
from metaweb_utils.sweep.measures import batched, off_turn, sized
from metaweb_utils.sweep.seeds import Seed, replicate_rng

LATE = np.linspace(0.8, 1.0, 101)  # the fractions of the end time that `cv` samples
_BATCH_BYTES = 1e8


def _persistence_batch(params: list[Params], rngs: list[Any]) -> list[dict[str, Any]]:
    alike = defaultdict(list)
    points = {id(setting): setting for setting in params}  # a grid's points recur
    keys = {number: batch_key(setting) for number, setting in points.items()}
    for job, setting in enumerate(params):
        alike[keys[id(setting)]].append(job)
    results: dict[int, dict[str, Any]] = {}
    for jobs in alike.values():
        size = max(4, int(_BATCH_BYTES / run_bytes(params[jobs[0]])))
        for first in range(0, len(jobs), size):
            part = jobs[first : first + size]
            measured = _measure([params[job] for job in part], [rngs[job] for job in part])
            results.update(zip(part, measured, strict=True))
    return [results[job] for job in range(len(params))]


def _measure(params: list[Params], rngs: list[Any]) -> list[dict[str, Any]]:
    drawn: dict[Any, Any] = {}
    rngs = list(map(replicate_rng, rngs))
    communities = [draw_community(*job, drawn) for job in zip(params, rngs, strict=True)]
    log_abundance, statuses = integrate(params, communities, rngs, LATE, efforts=False)
    alive = log_abundance[:, -1] >= np.log([[setting.threshold] for setting in params])
    with off_turn():
        abundance = np.exp(log_abundance.transpose(0, 2, 1)[alive])  # (survivor, sample)
        cv = abundance.std(axis=1) / abundance.mean(axis=1)
    survivors = alive.sum(axis=1)
    share = np.where(np.equal(statuses, "ok"), survivors / alive.shape[1], np.nan)
    cv = np.bincount(alive.nonzero()[0], cv, len(params)) / np.where(survivors, survivors, np.nan)
    rows = zip(share.tolist(), cv.tolist(), statuses, strict=True)
    return [dict(zip(("persistence", "cv", "status"), row, strict=True)) for row in rows]


def _least_batch(params: Params) -> int:
    """Changed equations are recorded again for each size of community in a batch."""
    return 32 if is_accelerated(params) else 256


@batched(_persistence_batch, least=_least_batch, in_parts=True, in_turns=True)
@sized(lambda params: 4 * run_bytes(params))
def persistence(params: Params, rng: Seed) -> dict[str, Any]:
    """Run one community to the end time.

    `persistence` is the share of its species that are then at or above the threshold. `cv` is
    those survivors' mean coefficient of variation over the last fifth of the run, or NaN if there
    are none.
    """
    return _measure([params], [rng])[0]
