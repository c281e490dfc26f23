"""Random webs and landscapes, as matrices."""

import functools
from collections import Counter

import numpy as np

MAX_TRIES = 20_000
_BATCH = 40
_WALKS = 5
_RENEWALS = 30  # how often a walk should replace each basal species


@functools.lru_cache(maxsize=8)
def pairs(size: int) -> tuple[np.ndarray, ...]:
    """Every pair (i, j) with i > j, in an order that a larger size only extends."""
    return np.tril_indices(size, -1)


def random_web(
    n_species: int, connectance: float, cascade: bool, rng: np.random.Generator
) -> np.ndarray:
    """`eats[i, j]`. Each pair may be linked: either way, or in a cascade up to the later one."""
    later, earlier = pairs(n_species)
    link, direction = rng.random((2, len(later)))
    linked = link < connectance
    upward = (direction < 0.5) | cascade
    eats = np.zeros((n_species, n_species), bool)
    eats[later, earlier] = linked & upward
    eats[earlier, later] = linked & ~upward
    return eats


def random_landscape(n_patches: int, connectivity: float, rng: np.random.Generator) -> np.ndarray:
    """The symmetric matrix of links between patches. It may fall into pieces."""
    later, earlier = pairs(n_patches)
    links = np.zeros((n_patches, n_patches), bool)
    links[later, earlier] = rng.random(len(later)) < connectivity
    return links | links.T


def niche_diets(
    n_species: int, connectance: float, n_webs: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The niche model of Williams and Martinez (2000): rising niche values, and each one's diet.

    A diet is the range [first, stop) of species, and the number of them other than the eater.
    Each array has one row for each of `n_webs` webs, which meet no further condition.
    """
    shape, species = (n_webs, n_species), np.arange(n_species)
    niche = np.sort(rng.random(shape))
    half_width = niche * rng.beta(1, 1 / (2 * connectance) - 1, shape) / 2
    centre = half_width + (niche - half_width) * rng.random(shape)
    # Setting the webs side by side along one axis lets one search serve them all.
    web = np.arange(n_webs)[:, None]
    edges = np.stack([centre - half_width, centre + half_width]) + 2 * web
    first, stop = np.searchsorted((niche + 2 * web).ravel(), edges) - web * n_species
    return niche, first, stop, stop - first - ((first <= species) & (species < stop))


def draw_niche(
    n_species: int,
    connectance: float,
    tolerance: float,
    n_basal: int | None,
    rng: np.random.Generator,
    allow_isolated: bool = True,
) -> tuple[np.ndarray, np.ndarray]:
    """`eats[i, j]` and the niche values of a web that is redrawn until it meets the conditions.

    It has `n_basal` basal species (any number, if None), L / S² is within `tolerance` of
    `connectance`, and every species has a food chain down to a basal one.
    """
    basal = "a basal species" if n_basal is None else f"exactly {n_basal} basal species"
    links = f"a connectance within {tolerance:g} of that"
    both, fed = f"both {basal} and {links}", "a path from every species to the resource"
    linked = "a link for every species (allow_isolated=True drops this condition)"
    met: Counter[str] = Counter()  # how many webs have met each condition
    species = np.arange(n_species)
    for _ in range(MAX_TRIES // _BATCH):
        niche, first, stop, n_prey = niche_diets(n_species, connectance, _BATCH, rng)
        basal_count = (n_prey == 0).sum(axis=1)
        basal_fits = basal_count > 0 if n_basal is None else basal_count == n_basal
        links_fit = abs(n_prey.sum(axis=1) / n_species**2 - connectance) <= tolerance + 1e-12
        met.update({basal: basal_fits.sum(), links: links_fit.sum()})
        for k in np.flatnonzero(basal_fits & links_fit):
            met[both] += 1
            eats = (first[k, :, None] <= species) & (species < stop[k, :, None])
            np.fill_diagonal(eats, False)
            if chain_lengths(eats, n_prey[k] == 0).all():
                met[fed] += 1
                if allow_isolated or (eats | eats.T).any(axis=0).all():
                    return eats, niche[k]
    missing = next(each for each in (basal, links, both, fed, linked) if not met[each])
    raise ValueError(
        f"no niche web of {n_species} species at connectance {connectance:g} "
        f"had {missing} in {MAX_TRIES} tries"
    )


def walk_to_niche(
    n_species: int, connectance: float, tolerance: float, n_basal: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray] | None:
    """What `draw_niche` gives, for a web with more basal species than redrawing would ever find.

    Each step of a Metropolis walk draws one species afresh, and keeps it unless the web is then
    further from the wanted numbers of basal species and links. Once it has them, the walk tends to
    the same distribution as redrawing whole webs would give.
    """

    def draw() -> np.ndarray:
        niche = rng.random(n_species)
        width = niche * rng.beta(1, 1 / (2 * connectance) - 1, n_species)
        low = (niche - width / 2) * rng.random(n_species)
        return np.stack([niche, low, low + width])

    def links() -> np.ndarray:
        return (low[:, None] <= niche) & (niche < high[:, None]) & ~np.eye(n_species, dtype=bool)

    def distance(n_prey: np.ndarray) -> float:
        stray = abs(n_prey.sum() / n_species**2 - connectance) - tolerance - 1e-12
        return abs(n_species - int(np.count_nonzero(n_prey)) - n_basal) + n_species * max(stray, 0)

    *_, n_prey = niche_diets(n_species, connectance, 20, rng)
    if (usual_basal := (n_prey == 0).sum(axis=1).mean()) >= n_basal:
        return None
    steps = int(_RENEWALS * n_species**2 / max(usual_basal, 1))
    niche, low, high = draw()
    n_prey = links().sum(axis=1)
    gap = distance(n_prey)
    for _ in range(_WALKS):
        for _ in range(steps // n_species):
            for i, (value, bottom, top) in enumerate(draw().T.tolist()):
                tried = n_prey + ((low <= value) & (value < high))
                tried -= (low <= niche[i]) & (niche[i] < high)
                within = (bottom <= niche) & (niche < top)
                tried[i] = np.count_nonzero(within) - within[i]
                if (new_gap := distance(tried)) <= gap:
                    niche[i], low[i], high[i], n_prey, gap = value, bottom, top, tried, new_gap
        if gap == 0 and chain_lengths(links(), n_prey == 0).all():
            order = np.argsort(niche)
            return links()[np.ix_(order, order)], niche[order]
    return None


def chain_lengths(eats: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    """The number of species in the shortest chain down to `bottom`; 0 where there is none."""
    lengths = np.zeros(len(eats), dtype=int)
    front, length = bottom, 1
    while front.any():
        lengths[front] = length
        front, length = eats[:, front].any(axis=1) & (lengths == 0), length + 1
    return lengths
