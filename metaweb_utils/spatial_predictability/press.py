"""One community in full: as a Model, its matrices, and its path through time under a press."""

from numbers import Integral
from typing import Any

import numpy as np
import scipy
import xarray as xr

from metaweb_utils.model.model import Model
from metaweb_utils.model.results import run_dataset
from metaweb_utils.model.starts import read_start, renamed
from metaweb_utils.params import finite_number
from metaweb_utils.spatial_predictability.draw import PressCommunity, draw_community, names
from metaweb_utils.spatial_predictability.inverse import NoResultError, net_effects
from metaweb_utils.spatial_predictability.jacobian import MetaWeb, jacobian_of, misjudged
from metaweb_utils.spatial_predictability.params import Params
from metaweb_utils.sweep.seeds import Seed, replicate_rng, stream

_MATRICES = ("jacobian", "misjudged_jacobian", "net_effect", "predicted_effect")
_DIMS = ("patch", "species", "source_patch", "source_species")
_MAX_POPULATIONS = 6000
_MAX_EVALUATIONS = 100_000
_N_TIMES = 401


def model(params: Params, seed: Seed = 0, replicate: int = 0) -> Model:
    """The community that a sweep draws for this replicate, as a Model of `equations.py`.

    Its growth rates r make `start(params, seed, replicate)` an equilibrium.
    """
    return MetaWeb(params, _draw(params, replicate_rng(seed, replicate))).model()


def start(params: Params, seed: Seed = 0, replicate: int = 0) -> np.ndarray:
    """That replicate's equilibrium X*, by species and patch."""
    return draw_community(params, replicate_rng(seed, replicate)).abundance.T


def community(params: Params, seed: Seed = 0, replicate: int = 0) -> xr.Dataset:
    """The networks and matrices of the community that a sweep draws for this replicate.

    `jacobian`, `misjudged_jacobian`, `net_effect` and `predicted_effect` hold the effect on
    (patch, species) of (source_patch, source_species). `interaction` and `migration` are the
    drawn a and M m.
    """
    rng = replicate_rng(seed, replicate)
    drawn, status = _draw(params, rng), "ok"
    labels, shape = _labels(params, drawn), 2 * drawn.abundance.shape
    matrices = np.full((len(_MATRICES), drawn.abundance.size, drawn.abundance.size), np.nan)
    try:
        true = jacobian_of(params, drawn)
        seen = misjudged(true, drawn.linked, drawn.patches, params, rng, [params.error_factor])
        matrices[:2] = true.dense(), seen.dense(0)
        matrices[2:] = list(map(net_effects, matrices[:2]))
    except NoResultError as error:
        status = error.status
    variables = {
        **{name: (_DIMS, matrices[k].reshape(shape)) for k, name in enumerate(_MATRICES)},
        "equilibrium": (("patch", "species"), drawn.abundance),
        "interaction": (("patch", "species", "source_species"), drawn.a),
        "migration": (("patch", "species", "source_patch"), params.coupling * drawn.m),
        "eats": (("species", "source_species"), drawn.eats),
        "links": (("patch", "source_patch"), drawn.links),
    }
    labels |= {f"source_{name}": values for name, values in labels.items()}
    return xr.Dataset(variables | {"status": status}, labels)


def simulate(
    params: Params,
    seed: Seed = 0,
    replicate: int = 0,
    *,
    species: int | str = 0,
    patch: int | str | None = None,
    press: float = 1e-4,
    duration: float = 100.0,
    start: Any = None,
) -> xr.Dataset:
    """Integrate equation 1 from its equilibrium, adding `press` to one species per unit time.

    `species` and `patch` are names or numbers. `patch` is by default the first that is left, and
    `press_extent="everywhere"` presses them all. `start` takes the place of the equilibrium, in any
    form that `Model.simulate` takes. The result has `abundance` over time, the `equilibrium`
    without the press, and the one `expected` from -J^-1.
    """
    press = finite_number("press", press)
    duration = finite_number("duration", duration, gt=0)
    rng = replicate_rng(seed, replicate)
    drawn = _draw(params, rng)
    inflow = _inflow(params, drawn, species, patch) * press
    start = start(stream(rng, "start")) if callable(start) else start
    steady, times = drawn.abundance, np.linspace(0, duration, _N_TIMES)
    first = steady if start is None else _read_start(start, params, drawn)
    try:
        meta_web = MetaWeb(params, drawn)
        shift = net_effects(meta_web.jacobian().dense()) @ inflow.ravel()
        expected = steady + shift.reshape(steady.shape)
        abundance, status = _integrate(meta_web, first, inflow, times, params.tolerance), "ok"
    except NoResultError as error:
        expected, abundance, status = np.nan * steady, steady[None], error.status
    variables = {
        "abundance": (("time", "patch", "species"), abundance),
        "equilibrium": (("patch", "species"), steady),
        "expected": (("patch", "species"), expected),
        "press": (("patch", "species"), inflow),
    }
    return run_dataset(params, rng, status, variables, {"time": times, **_labels(params, drawn)})


def _draw(params: Params, rng: np.random.Generator) -> PressCommunity:
    if (size := params.n_species * params.n_patches) > _MAX_POPULATIONS:
        raise ValueError(
            f"n_species times n_patches must be at most {_MAX_POPULATIONS} here, not {size}"
        )
    return draw_community(params, rng)


def _labels(params: Params, drawn: PressCommunity) -> dict[str, list[Any]]:
    species = range(params.n_species) if params.web is None else params.web.names
    return {"patch": drawn.patches.tolist(), "species": list(species)}


def _inflow(
    params: Params, drawn: PressCommunity, species: int | str, patch: int | str | None
) -> np.ndarray:
    """One where the press falls, over (patch, species)."""
    (known, patch_names), patches = names(params), drawn.patches.tolist()
    if isinstance(species, str) and species in known:
        species = known.index(species)
    if not isinstance(species, Integral) or not 0 <= int(species) < len(known):
        raise ValueError(
            f"species must be a name in the web or a number below {len(known)}, not {species!r}"
        )
    number = patch_names.index(patch) if isinstance(patch, str) and patch in patch_names else patch
    if number is not None and number not in patches:
        raise ValueError(f"patch must be one of the {len(patches)} that are left, not {patch!r}")
    inflow = np.zeros((len(patches), len(known)))
    row = 0 if number is None else patches.index(number)
    inflow[slice(None) if params.press_extent == "everywhere" else row, int(species)] = 1
    return inflow


def _read_start(given: Any, params: Params, drawn: PressCommunity) -> np.ndarray:
    """Abundances (patch, species). This module's results number what a Model names."""
    species, patches = names(params)
    given = renamed(given, dict(enumerate(species)), dict(enumerate(patches)))
    left = tuple(patches[k] for k in drawn.patches)
    state = read_start(given, (left, species, ())).state
    if not (state > 0).all():
        i, k = np.argwhere(state == 0)[0]
        raise ValueError(
            f"start has 0 for {species[i]!r} on {left[k]!r}, but this model follows logarithms; "
            "give a small number, such as 1e-9"
        )
    return state.T


def _integrate(
    meta_web: MetaWeb, first: np.ndarray, inflow: np.ndarray, times: np.ndarray, tolerance: float
) -> np.ndarray:
    """The state is log(X / X*): it keeps X positive, and resolves a small response."""
    steady, evaluations = meta_web.drawn.abundance, iter(range(_MAX_EVALUATIONS))

    def unpack(state: np.ndarray) -> np.ndarray:
        return steady * np.exp(state.reshape(steady.shape).clip(-300, 300))

    def slope(time: float, state: np.ndarray) -> np.ndarray:
        matrix, x = meta_web.jacobian(unpack(state)).dense(), unpack(state).ravel()
        latest[:] = matrix * x / x[:, None] - np.diag(inflow.ravel() / x)
        return latest.copy()

    # The rates' own rounding would hide a tiny change, and stall the solver. So within `reach` of
    # the last state at which they were found, they follow the latest slope.
    noise = 1e-15 * (1 + np.average(abs(meta_web.r), weights=steady))  # r balances the other terms
    reach, latest = max(1e-3 * tolerance, 1e3 * noise), np.empty((steady.size, steady.size))
    rounding, (last, per_head) = meta_web.rates(steady) / steady, np.full((2, steady.size), np.inf)

    def rate(time: float, state: np.ndarray) -> np.ndarray:
        if next(evaluations, None) is None:
            raise NoResultError("too_many_steps")
        if not abs(state - last).max() <= reach:
            x = unpack(state)
            last[:], per_head[:] = state, (meta_web.rates(x) / x - rounding + inflow / x).ravel()
        return per_head + latest @ (state - last)

    initial = np.log(first / steady).ravel()
    slope(0, initial)
    floor = tolerance * min(max(inflow.max(), abs(initial).max()) or 1, 1)
    options = {"jac": slope, "rtol": tolerance, "atol": max(floor, noise)}
    with np.errstate(all="ignore"):
        solution = scipy.integrate.solve_ivp(rate, (0, times[-1]), initial, "BDF", times, **options)
    if not solution.success or solution.y.max() > 300:
        raise NoResultError("diverged")
    return steady * np.exp(solution.y.T.reshape(-1, *steady.shape))
