"""The parameters of the meta-food web, and what follows from them."""

import functools
import math
import warnings
from typing import Literal, Self

import numpy as np
import pydantic

from metaweb_utils.model.kernel.jumps import JUMPS_PER_WINDOW, LONGEST_WINDOW
from metaweb_utils.model.variants import PaperParams
from metaweb_utils.networks.foodweb import FoodWeb
from metaweb_utils.networks.landscape import Landscape
from metaweb_utils.params import chosen, extension, from_author, from_paper

_MOST_LEAVING = 0.05  # in one window; twice the engine's share, so that `scheme` stays as released
_MOST_EVENTS = 1e8  # jumps or windows: minutes for the smallest web


class Params(PaperParams):
    """Thiel and Drossel (2018): one food web on several patches, joined by migrants.

    In a weighted `landscape`, a route's weight multiplies the rate of migration along it.

    A `web` of your own replaces the niche model. Its self-links are dropped, as the paper has no
    cannibals. Loops, and pairs that eat each other, are kept. Only species that eat nothing at all
    feed on the resource, so one with no path to it starves, and counts as lost.
    """

    n_species: int = from_author(18, "species", symbol="S", slider=(6, 40), ge=1, le=5000)
    connectance: float = from_paper(
        0.15, "links over species squared", symbol="C", slider=(0.05, 0.3), gt=0, le=1
    )
    connectance_tolerance: float = from_paper(
        0.1, "how far a web's connectance may stray", ge=0, le=1
    )
    n_patches: int = from_paper(4, "patches", slider=(1, 8), ge=1, le=2000)
    topology: Literal["complete", "ring", "chain", "star"] = chosen(
        "complete", "which patches are neighbours"
    )
    migration: Literal["stochastic", "deterministic", "none"] = from_paper(
        "stochastic", "random jumps, their mean as a steady flow, or isolation"
    )
    migration_rate: float = chosen(
        1e-6,
        "rate of migration to each neighbour",
        symbol="d",
        slider=(1e-10, 1e-2),
        log=True,
        ge=0,
        le=100,
    )
    migrant_biomass: float = chosen(
        1e-4,
        "biomass moved by one jump",
        symbol="B_m",
        slider=(2e-5, 1e-2),
        log=True,
        ge=1e-12,
        le=100,
    )
    allometry: float = from_author(
        0.0,
        "decades by which rates slow along the niche axis",
        symbol="x",
        slider=(0, 3),
        ge=0,
        le=10,
    )
    attack_rate: float = from_author(
        6.0, "attack rate", symbol="a", slider=(1, 12), ge=1e-6, le=1e4
    )
    handling_time: float = from_author(
        0.35, "handling time", symbol="h", slider=(0.1, 1), ge=0, le=1e4
    )
    efficiency: float = from_author(0.65, "assimilation efficiency", symbol="λ", ge=0, le=1)
    respiration: float = from_author(0.3, "respiration rate", symbol="α", ge=0, le=1e4)
    competition: float = from_author(
        0.5, "competition within a species", symbol="β", slider=(0.1, 1), ge=1e-6, le=1e4
    )
    resource: float = from_author(500.0, "the constant resource", symbol="R", ge=0, le=1e9)
    extinction_threshold: float = from_author(
        1e-5, "biomass under which a population is removed", ge=1e-100, le=1
    )
    threshold_interval: float = from_author(
        0.1, "time between checks of the threshold", ge=1e-3, le=1e4
    )
    duration: float = from_author(8000.0, "length of a run", gt=0, le=1e7)
    initial_occupancy: float = chosen(
        1.0, "chance that a species starts on a patch", slider=(0, 1), ge=0, le=1
    )
    settling_time: float = chosen(
        2000.0, "time in which a web settles without migrants", gt=0, le=1e7
    )
    attempts: int = chosen(25, "adiabatic limit: failures that rule a migrant out", ge=1, le=10**4)
    max_migrants: int = chosen(
        500, "adiabatic limit: migrants tried before giving up", ge=0, le=10**6
    )
    jump_scheme: Literal["auto", "exact", "windowed"] = chosen(
        "auto", "single jumps, counts over short windows, or the cheaper"
    )
    web: FoodWeb | None = extension(None, "your own food web")
    landscape: Landscape | None = extension(None, "your own patches")
    patch_resources: tuple[pydantic.NonNegativeFloat, ...] | None = extension(
        None, "a resource for each patch, in place of one for all"
    )
    migration_allometry: float = extension(
        0.0,
        "decades by which migration quickens along the niche axis",
        symbol="y",
        slider=(-2, 2),
        ge=-10,
        le=10,
    )
    response_exponent: float = extension(
        1.0,
        "exponent of the functional response: 1 for Holling's type II, 2 for type III",
        symbol="q",
        slider=(1, 2),
        ge=1,
        le=4,
    )
    tolerance: float = chosen(1e-6, "relative error allowed in one solver step", ge=1e-13, le=1e-3)
    shortcuts: bool = chosen(True, "skip time at a fixed point, and after a failed migrant")

    @property
    def n_basal(self) -> int:
        """The species that feed on the resource."""
        return round(self.n_species / 6) if self.web is None else int(self.web.basal.sum())

    @property
    def patches(self) -> Landscape:
        """Your landscape, or the one that `topology` names."""
        if self.landscape is not None:
            return self.landscape
        return _regular_landscape(self.topology, self.n_patches)

    @property
    def expected_jumps(self) -> float:
        """A rough count of a run's jumps, made without running it."""
        richest = max(self.patch_resources or [self.resource])
        food = self.attack_rate * richest**self.response_exponent
        growth = self.efficiency * food / (1 + self.handling_time * food) - self.respiration
        # Typical webs hold about two thirds of what their basal species would reach alone.
        biomass = 2 / 3 * self.n_basal * max(growth, 0) / self.competition
        # Most of that biomass lies at the low end of the niche axis.
        speed = 10 ** (self.migration_allometry / 3) * float(self.patches.routes[2].sum())
        return self.migration_rate / self.migrant_biomass * self.duration * speed * biomass

    @property
    def expected_moves(self) -> float:
        """The same, if a species' jumps along one route in one window count as one."""
        if self.scheme != "windowed":
            return self.expected_jumps if self.scheme == "exact" else 0
        routes = 2 * self.patches.n_links * self.n_species
        return min(self.expected_jumps, routes * self.duration / self.window)

    @property
    def window(self) -> float:
        """The longest time over which the windowed scheme counts jumps."""
        source, _, weight = self.patches.routes
        fastest = self.migration_rate * 10 ** max(self.migration_allometry, 0)
        leaving = fastest * np.bincount(source, weight, 1).max()
        return LONGEST_WINDOW / max(1, math.ceil(leaving * LONGEST_WINDOW / _MOST_LEAVING))

    @property
    def scheme(self) -> str:
        """How a run will treat migration: "none", "exact", "windowed" or "deterministic"."""
        return self._scheme_for(papers_rule=True)

    def _scheme_for(self, papers_rule: bool) -> str:
        """Under another rule of movement it may be "auto": the engine then chooses as it goes."""
        still = papers_rule and self.migration_rate == 0
        if self.migration == "none" or still or not self.patches.n_links:
            return "none"
        if self.migration == "deterministic":
            return "deterministic"
        if self.jump_scheme != "auto" or not papers_rule:
            return self.jump_scheme
        few = self.expected_jumps <= JUMPS_PER_WINDOW * self.duration / self.window
        return "exact" if few else "windowed"

    @pydantic.model_validator(mode="after")
    def _check_together(self) -> Self:
        if self.web is not None:
            if not self.n_basal:
                raise ValueError("web has no basal species to feed it; see FoodWeb.with_basal")
            self._fix("web", n_species=self.web.n_species, connectance=self.web.connectance)
        elif self.n_species < 4:
            raise ValueError("n_species must be at least 4, or round(S/6) gives no basal species")
        elif self.connectance >= 0.5:
            raise ValueError(
                f"connectance must be below 0.5 in a niche web, not {self.connectance:g}"
            )
        if self.landscape is not None:
            if "topology" in self.model_fields_set:
                raise ValueError("topology conflicts with landscape, which fixes it; leave it out")
            self._fix("landscape", n_patches=self.landscape.n_patches)
        if self.patch_resources is not None:
            if "resource" in self.model_fields_set:
                raise ValueError("resource conflicts with patch_resources; leave it out")
            if len(self.patch_resources) != self.n_patches or max(self.patch_resources) > 1e9:
                raise ValueError(
                    f"patch_resources needs {self.n_patches} values, one for each patch, "
                    f"of at most 1e+09, not {self.patch_resources!r:.60}"
                )
        if self.migration == "stochastic" and self.migrant_biomass <= self.extinction_threshold:
            raise ValueError(
                f"migrant_biomass must be above extinction_threshold "
                f"({self.extinction_threshold:g}), not {self.migrant_biomass:g}"
            )
        if self.movement is None:  # another rule need not read the migration rate
            self._check_cost()
        return self

    def _check_cost(self) -> None:
        if self.scheme == "exact" and self.expected_jumps > _MOST_EVENTS:
            raise ValueError(
                f"a run would need about {self.expected_jumps:.0e} exact jumps, over the limit of "
                f"{_MOST_EVENTS:.0e}; lower migration_rate or use jump_scheme='windowed'"
            )
        stepped = self.scheme in ("windowed", "deterministic")
        if stepped and self.duration / self.window > _MOST_EVENTS:
            raise ValueError(
                f"a run would need about {self.duration / self.window:.0e} steps, over the limit "
                f"of {_MOST_EVENTS:.0e}; lower migration_rate or duration"
            )
        if self.scheme == "windowed" and self.expected_jumps > 1e17:
            raise ValueError(
                "migrant_biomass is too small to count jumps; use deterministic migration"
            )
        if (hours := self._rough_seconds() / 3600) > 1:
            length = f"{hours / 24:,.0f} days" if hours > 48 else f"{hours:.1f} hours"
            warnings.warn(
                f"one run of {self.n_species} species on {self.n_patches} patches may take about "
                f"{length}; lower duration, n_patches or n_species to shorten it",
                RuntimeWarning,
                stacklevel=5,  # past pydantic, to the line that made these Params
            )

    def _rough_seconds(self) -> float:
        """The time of a run that never comes to rest, from timings on one x86-64 core."""
        terms = self.n_species * (1 + self.connectance * self.n_species)
        terms *= math.ceil(self.n_patches / 4)  # four patches are computed at once
        if self.scheme == "windowed":
            return 4e-8 * (terms * self.duration / self.window + self.expected_moves)
        flows = self.patches.n_links * self.n_species / 8 if self.scheme == "deterministic" else 0
        return 1.5e-7 * (terms + flows) * self.duration + 1.5e-8 * terms * self.expected_moves


@functools.lru_cache(maxsize=16)
def _regular_landscape(topology: str, n_patches: int) -> Landscape:
    return getattr(Landscape, topology)(n_patches)
