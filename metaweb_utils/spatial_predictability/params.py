"""The parameters of the meta-food web, and of the error in judging it."""

from functools import partial
from typing import Any, Literal, Self

import pydantic

from metaweb_utils.model.variants import PaperParams
from metaweb_utils.networks.foodweb import FoodWeb
from metaweb_utils.networks.landscape import Landscape, refuse_weighted
from metaweb_utils.params import chosen, extension, from_paper
from metaweb_utils.spatial_predictability.inverse import square_matrix

# The fields that each of the user's own inputs takes the place of.
_REPLACED = {
    "web": ("connectance", "web_model"),
    "landscape": ("patch_connectivity", "connected_only"),
    "jacobian": (
        *("web", "connectance", "web_model", "interaction_strength"),
        *("landscape", "patch_connectivity", "connected_only", "coupling"),
        *("equations", "movement", "parameters"),
    ),
}
_count = partial(from_paper, ge=1, le=5000)
_chance = partial(from_paper, slider=(0, 1), ge=0, le=1)


class Params(PaperParams):
    """The defaults are those of the paper's Figure 1, at M = 1 and F = 10.

    In your own `web`, a cannibal's link is dropped, and a pair that eat each other keep both
    links, whose effects add. Loops and species with no food need no rule: r holds each at X*.
    """

    n_species: int = _count(20, "Number of species", symbol="N", slider=(3, 30))
    connectance: float = _chance(0.15, "Chance that two species are linked", symbol="C")
    n_patches: int = _count(12, "Number of habitats", symbol="H_N", slider=(1, 20))
    patch_connectivity: float = _chance(0.6, "Chance that two habitats are linked", symbol="H_C")
    coupling: float = from_paper(
        1.0, "Strength of migration", symbol="M", slider=(1e-3, 1e3), log=True, ge=0, le=1e15
    )
    error_factor: float = from_paper(
        10.0, "Largest factor of error in a value", symbol="F", slider=(1, 10), ge=1, le=1e6
    )
    web_model: Literal["random", "cascade"] = from_paper(
        "random", "Links point either way, or always up one order"
    )
    pressed: Literal["prey", "predator"] = from_paper("prey", "Which end of a link is pressed")
    error_on: Literal["interactions", "all"] = chosen(
        "interactions", "Which entries of the Jacobian are misjudged"
    )
    shared_error: bool = chosen(
        False, "Misjudge an interaction by the same factor in every habitat"
    )
    unbiased_error: bool = extension(False, "Rescale the factors of error to a mean of one")
    connected_only: bool = chosen(False, "Redraw the landscape until it is in one piece")
    patch_summary: Literal["mean", "each"] = chosen(
        "mean", "Take the sign of the mean over habitats, or of each"
    )
    interaction_strength: float = chosen(
        1.0, "Scale of feeding rates", slider=(0.01, 10), log=True, ge=0, le=1e6
    )
    press_extent: Literal["local", "everywhere"] = extension(
        "local", "Press one habitat at a time, or all at once"
    )
    patches_lost: int = extension(0, "Number of habitats destroyed", slider=(0, 11), ge=0, le=4999)
    loss_order: Literal["random", "best_connected"] = extension(
        "random", "Which habitat is destroyed next"
    )
    tolerance: float = chosen(
        1e-6, "Relative error allowed in a step of simulate", ge=1e-12, le=1e-2
    )
    web: FoodWeb | None = extension(None, "Your own food web")
    landscape: Landscape | None = extension(None, "Your own landscape")
    jacobian: tuple[tuple[float, ...], ...] | None = extension(
        None, "Your own Jacobian: entry (i, j) is the effect of j on i"
    )

    @pydantic.field_validator("jacobian", mode="before")
    @classmethod
    def _as_rows(cls, value: Any) -> Any:
        return None if value is None else tuple(map(tuple, square_matrix(value).tolist()))

    @pydantic.model_validator(mode="after")
    def _agree(self) -> Self:
        for own, replaced in _REPLACED.items():
            for name in () if getattr(self, own) is None else replaced:
                if getattr(self, name) != type(self).model_fields[name].default:
                    raise ValueError(f"{name} has no effect with your own {own}: leave it out")
        if self.web is not None:
            self._fix("web", n_species=self.web.n_species)
        if self.landscape is not None:
            refuse_weighted(self.landscape)
            self._fix("landscape", n_patches=self.landscape.n_patches)
        if self.jacobian is not None:
            self._fix("jacobian", n_species=len(self.jacobian), n_patches=1)
        self.refuse("this paper, which measures a community at rest,")
        if "r" in self.parameters:
            raise ValueError("parameters cannot hold 'r', which is chosen to hold the equilibrium")
        if self.patches_lost >= self.n_patches:
            raise ValueError(
                f"patches_lost must be below n_patches ({self.n_patches}), not {self.patches_lost}"
            )
        return self
