"""A community's Jacobian, its misjudged copies, and the net effects along its links."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from metaweb_utils.kernels.block_inverse import gather, invert_selected, plan_elimination, scatter
from metaweb_utils.kernels.net_effects import is_trustworthy, misjudge, negative_blocks, own_blocks
from metaweb_utils.spatial_predictability.draw import Community
from metaweb_utils.spatial_predictability.inverse import net_effects
from metaweb_utils.spatial_predictability.params import Params
from metaweb_utils.sweep.measures import check_interrupt
from metaweb_utils.sweep.seeds import stream

_MULTIPLICATIONS_PER_CALL = 2e9
_LARGE_CORE = 24


class Jacobian(NamedTuple):
    """J in blocks, one for each pair of species."""

    own: np.ndarray  # (species, patch, patch)
    trophic: np.ndarray  # (entry, patch): these blocks are diagonal
    rows: np.ndarray
    columns: np.ndarray

    def dense(self) -> np.ndarray:
        """The whole matrix in the paper's order: patch by patch, and species within each."""
        n_species, n_patches, _ = self.own.shape
        species, patches = np.arange(n_species), np.arange(n_patches)
        matrix = np.zeros((n_patches, n_species, n_patches, n_species))
        matrix[:, species, :, species] = self.own
        matrix[patches, self.rows[:, None], patches, self.columns[:, None]] = self.trophic
        return matrix.reshape(n_patches * n_species, -1)


def jacobian_of(community: Community) -> Jacobian:
    """The Jacobian of equation 1 at the community's equilibrium."""
    own = own_blocks(community.abundance, community.self_regulation, community.migration)
    trophic = community.interaction * community.abundance[community.rows]
    return Jacobian(own, trophic, community.rows, community.columns)


def observer(
    true: Jacobian, patches: np.ndarray, params: Params, rng: np.random.Generator
) -> Callable[[float], Jacobian]:
    """Gives the misjudged Jacobian at any F.

    One replicate errs the same way at every F, and whichever other patches are lost.
    """
    errors, whole = stream(rng, "events"), params.n_patches
    trophic_chance = errors.random((len(true.trophic), whole)).take(patches, 1).ravel()
    own_chance = None
    if params.error_on == "all":
        own_chance = errors.random((len(true.own), whole, whole))
        own_chance = own_chance.take(patches, 1).take(patches, 2).ravel()

    def misjudged(error_factor: float) -> Jacobian:
        own, trophic = true.own, true.trophic
        trophic = misjudge(trophic.ravel(), trophic_chance, error_factor).reshape(trophic.shape)
        if own_chance is not None:
            own = misjudge(own.ravel(), own_chance, error_factor).reshape(own.shape)
        return Jacobian(own, trophic, true.rows, true.columns)

    return misjudged


class LinkSolver:
    """Finds the blocks of -J^-1 that belong to a community's links, for any copy of its J."""

    def __init__(self, community: Community) -> None:
        n_species, n_patches = community.abundance.shape
        linked = np.zeros((n_species, n_species), bool)
        linked[community.rows, community.columns] = True
        self._plan = self._slot, degrees, fronts = plan_elimination(linked)
        self._n_slots = n_species + 2 * int(degrees.sum())
        self._rows = community.rows[community.watched]
        self._columns = community.columns[community.watched]
        self._wanted = self._slot[self._rows, self._columns]
        # Elimination ends on a core of species that are all linked. LAPACK is faster on a big one.
        in_core = degrees == np.arange(n_species)[::-1]
        self._core = fronts[in_core, 0] if in_core.sum() >= _LARGE_CORE else fronts[:0, 0]
        heaviest_step = 2 * (int(degrees.max()) + 1) ** 2 * n_patches**3
        self._stretch = max(1, int(_MULTIPLICATIONS_PER_CALL / heaviest_step))

    def solve(self, jacobian: Jacobian) -> tuple[np.ndarray, np.ndarray]:
        """Blocks (responding patch, pressed patch), and which of them each watched link has."""
        if jacobian.own.shape[1] == 1:  # no blocks to exploit; a user's Jacobian comes this way
            return self.solve_dense(jacobian)
        net = negative_blocks(*jacobian, self._slot, self._n_slots)
        n_steps, sparse = 2 * len(self._slot), len(self._slot) - len(self._core)
        self._take_steps(net, 0, sparse)
        if len(self._core):
            core = (self._slot, self._core, self._core)
            try:
                scatter(net, *core, 0.0, -np.linalg.inv(gather(net, *core)))
            except np.linalg.LinAlgError:
                return self.solve_dense(jacobian)
        self._take_steps(net, n_steps - sparse, n_steps)
        if is_trustworthy(net, *jacobian, self._slot):
            return net, self._wanted
        return self.solve_dense(jacobian)

    def _take_steps(self, net: np.ndarray, start: int, stop: int) -> None:
        for first in range(start, stop, self._stretch):
            check_interrupt()
            invert_selected(net, *self._plan, first, min(first + self._stretch, stop))

    def solve_dense(self, jacobian: Jacobian) -> tuple[np.ndarray, np.ndarray]:
        """The same from the whole inverse, which pivots, clears rounding and names a failure."""
        n_species, n_patches, _ = jacobian.own.shape
        net = net_effects(jacobian.dense()).reshape(n_patches, n_species, n_patches, n_species)
        blocks = np.ascontiguousarray(net[:, self._rows, :, self._columns])
        return blocks, np.arange(len(blocks))
