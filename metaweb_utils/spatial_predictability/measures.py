"""What is measured on one community."""

from collections import defaultdict
from typing import Any

import numpy as np
from scipy.sparse.csgraph import connected_components

from metaweb_utils.kernels.net_effects import responses, share_agreeing
from metaweb_utils.spatial_predictability.draw import draw_community
from metaweb_utils.spatial_predictability.inverse import NoInverseError
from metaweb_utils.spatial_predictability.jacobian import LinkSolver, jacobian_of, observer
from metaweb_utils.spatial_predictability.params import Params
from metaweb_utils.sweep.measures import batched, sized
from metaweb_utils.sweep.seeds import Seed, replicate_rng

_RESULTS = ("predictability", "consistency", "consistency_between", "net_effect")


def _dense_memory(params: Params) -> int:
    """Bytes for the dense inverse with its error bound, which any run may need."""
    return 8 * 8 * (params.n_species * params.n_patches) ** 2


def _failure(error: NoInverseError) -> dict[str, Any]:
    return dict.fromkeys(_RESULTS, np.nan) | {"status": error.status}


def _across_errors(
    params: Params, rng: np.random.Generator, error_factors: list[float]
) -> list[dict[str, Any]]:
    """One community, inverted once, against its misjudged copy at each F."""
    community = draw_community(params, rng)
    true, solver = jacobian_of(community), LinkSolver(community)
    everywhere, pooled = params.press_extent == "everywhere", params.patch_summary == "mean"
    try:
        net = solver.solve(true)
    except NoInverseError as error:
        return [_failure(error) for _ in error_factors]

    response = responses(*net, True, everywhere, pooled)
    direct = true.trophic[community.watched]
    if pooled:
        direct = direct.sum(axis=1, keepdims=True)
    shared = {
        "consistency": share_agreeing(response, direct),
        "consistency_between": share_agreeing(responses(*net, False, True, pooled), direct),
        "net_effect": float(response.sum()) / response.size if response.size else np.nan,
        "status": "ok",
    }
    misjudged = observer(true, community.patches, params, rng)

    def score(error_factor: float) -> dict[str, Any]:
        try:
            estimate = net if error_factor == 1 else solver.solve(misjudged(error_factor))
        except NoInverseError as error:
            return _failure(error)
        predicted = responses(*estimate, True, everywhere, pooled)
        return {"predictability": share_agreeing(response, predicted), **shared}

    return [score(error_factor) for error_factor in error_factors]


def _predictability_batch(
    params: list[Params], rngs: list[np.random.Generator]
) -> list[dict[str, Any]]:
    """Jobs that differ only in F share one community and its true inverse."""
    replicates = [replicate_rng(rng) for rng in rngs]
    groups = defaultdict(list)
    for job, (point, rng) in enumerate(zip(params, replicates, strict=True)):
        seed: Any = rng.bit_generator.seed_seq
        fields = vars(point) | {"error_factor": None}
        groups[seed.entropy, seed.spawn_key, *fields.values()].append(job)
    results: dict[int, dict[str, Any]] = {}
    for jobs in groups.values():
        error_factors = [params[job].error_factor for job in jobs]
        scores = _across_errors(params[jobs[0]], replicates[jobs[0]], error_factors)
        results.update(zip(jobs, scores, strict=True))
    return [results[job] for job in range(len(params))]


@sized(_dense_memory)
@batched(_predictability_batch)
def predictability(params: Params, rng: Seed) -> dict[str, Any]:
    """Score the net effects along the links of one community, against one misjudged Jacobian.

    `predictability` is the share of net effects whose sign survives the error. `consistency` is
    the share with the sign of the direct effect, and `consistency_between` is that for a response
    to presses in the other patches. `net_effect` is the mean response. A net effect of zero is
    left out of each share, and a share of nothing is NaN.
    """
    return _across_errors(params, replicate_rng(rng), [params.error_factor])[0]


@sized(_dense_memory)
def resilience(params: Params, rng: Seed) -> dict[str, Any]:
    """`resilience` is -max Re(eigenvalue of J): the rate of return, negative if unstable.

    The same seed gives the same communities as `predictability`, which is far cheaper.
    """
    matrix = jacobian_of(draw_community(params, replicate_rng(rng))).dense()
    # Parts that do not affect each other have their own eigenvalues, at a fraction of the cost.
    n_parts, part = connected_components(matrix != 0, directed=False)
    members = (np.flatnonzero(part == label) for label in range(n_parts))
    growth = max(np.linalg.eigvals(matrix[np.ix_(own, own)]).real.max() for own in members)
    return {"resilience": -float(growth), "status": "ok"}
