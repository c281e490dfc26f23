"""The niche model of Williams and Martinez (2000), without cannibals."""

from collections.abc import Iterator

import numpy as np

from metaweb_utils.networks.foodweb import FoodWeb

MAX_TRIES = 20_000
_BATCH = 40


def niche_diets(
    n_species: int, connectance: float, n_webs: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Rising niche values, and the diet of each species as the range [first, stop) of species.

    Each array has one row for each of `n_webs` webs, which meet no further condition.
    """
    shape = (n_webs, n_species)
    niche = np.sort(rng.random(shape))
    half_width = niche * rng.beta(1, 1 / (2 * connectance) - 1, shape) / 2
    centre = half_width + (niche - half_width) * rng.random(shape)
    # Setting the webs side by side along one axis lets one search serve them all.
    web = np.arange(n_webs)[:, None]
    edges = np.stack([centre - half_width, centre + half_width]) + 2 * web
    first, stop = np.searchsorted((niche + 2 * web).ravel(), edges) - web * n_species
    return niche, first, stop


def _candidates(
    n_species: int, connectance: float, rng: np.random.Generator
) -> Iterator[tuple[np.ndarray, ...]]:
    species = np.arange(n_species)
    for _ in range(MAX_TRIES // _BATCH):
        niche, first, stop = niche_diets(n_species, connectance, _BATCH, rng)
        yield niche, first, stop, stop - first - ((first <= species) & (species < stop))


def niche_web(
    n_species: int, connectance: float, tolerance: float, n_basal: int, rng: np.random.Generator
) -> tuple[FoodWeb, np.ndarray]:
    """A web and its niche values, redrawn until it meets three conditions.

    It has `n_basal` basal species, L / S² is within `tolerance` of `connectance`, and every
    species has a food chain down to a basal one.
    """
    species = np.arange(n_species)
    basal_met = links_met = both_met = 0
    for niche, first, stop, n_prey in _candidates(n_species, connectance, rng):
        basal_fits = (n_prey == 0).sum(axis=1) == n_basal
        links_fit = abs(n_prey.sum(axis=1) / n_species**2 - connectance) <= tolerance + 1e-12
        basal_met, links_met = basal_met + basal_fits.sum(), links_met + links_fit.sum()
        for k in np.flatnonzero(basal_fits & links_fit):
            both_met += 1
            eats = (first[k, :, None] <= species) & (species < stop[k, :, None])
            np.fill_diagonal(eats, False)
            web = FoodWeb(eats)
            if web.fed.all():
                return web, niche[k]
    basal, links = f"exactly {n_basal} basal species", f"a connectance within {tolerance:g} of that"
    if both_met:
        missing = "a path from every species to the resource"
    elif basal_met and links_met:
        missing = f"both {basal} and {links}"
    else:
        missing = links if basal_met else basal
    raise ValueError(
        f"no niche web of {n_species} species at connectance {connectance:g} "
        f"had {missing} in {MAX_TRIES} tries"
    )
