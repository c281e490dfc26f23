"""The ways in which a Model's run can end. A kernel reports one by its place in `STATUSES`."""

from metaweb_utils.kernels.solver import STATUS_NAMES

_FADING_LOSS = "write it as loss * x / (x + small), which fades out as the population does"
ADVICE = {
    "not finite": "Look for a 0 / 0, as when all of a consumer's foods are gone",
    "step too small": (
        "A population may be growing without bound. If one is held at 0 by a loss that switches "
        f"off there, {_FADING_LOSS}"
    ),
    "too many steps": (
        "If something flows into an extinct population, each check of the threshold takes a step, "
        "so choose a threshold_interval that suits your unit of time. If a population is held at 0 "
        f"by a loss that switches off there, {_FADING_LOSS}"
    ),
    "negative movement rate": "Keep the movement rule at 0 or above, with np.maximum(rate, 0)",
    "negative abundance": (
        f"A loss goes on when its population is 0. Set a threshold, or {_FADING_LOSS}"
    ),
    "negative variance": "A variance must be finite and at least 0: add births and deaths for it",
    "survival outside 0 to 1": "Keep the rule within those bounds, with np.clip(share, 0, 1)",
}
STATUSES = (*STATUS_NAMES, *(name for name in ADVICE if name not in STATUS_NAMES))
_BEYOND_THE_SOLVERS = range(len(STATUS_NAMES), len(STATUSES))
NEGATIVE_RATE, NEGATIVE_ABUNDANCE, NEGATIVE_VARIANCE, IMPOSSIBLE_SURVIVAL = _BEYOND_THE_SOLVERS
