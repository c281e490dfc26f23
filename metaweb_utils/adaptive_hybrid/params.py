"""The parameters of the adaptive hybrid community, and the sizes that follow from them."""

import math
from typing import Annotated, Any, Literal, NamedTuple, Self

import pydantic

from metaweb_utils.networks.foodweb import FoodWeb
from metaweb_utils.params import BaseParams, parameter

ValueOrRange = float | tuple[float, float]


class _SliderStep(NamedTuple):
    """A hint for explorers, and not a constraint: a user's own web may be of odd size."""

    multiple_of: int


class Params(BaseParams):
    """Mougi (2016): plants, and consumers that either eat them or help them.

    A `web` sets `n_species` and `connectance`, and `mutualists` sets `mutualism`. A web whose file
    marked its mutualists supplies them, unless `mutualists` or `mutualism` is given.
    """

    n_species: Annotated[int, _SliderStep(2)] = parameter(
        20,
        "species, half of them plants",
        source="paper",
        symbol="N",
        slider=(4, 40),
        ge=2,
        le=1000,
    )
    connectance: float = parameter(
        0.5,
        "share of consumer-plant pairs linked",
        source="paper",
        symbol="P",
        slider=(0, 1),
        ge=0,
        le=1,
    )
    mutualism: float = parameter(
        0.5, "share of mutualists", source="paper", symbol="p_M", slider=(0, 1), ge=0, le=1
    )
    adaptation_rate: float = parameter(
        1.0,
        "speed at which efforts shift",
        source="chosen",
        symbol="G",
        slider=(0, 10),
        ge=0,
        le=1000,
    )
    efficiency: ValueOrRange = parameter(
        0.15, "conversion efficiency, or a range drawn per link", source="paper", symbol="g"
    )
    handling_time: ValueOrRange = parameter(
        0.01, "handling time, or a range drawn per link", source="paper", symbol="h"
    )
    end_time: float = parameter(5000.0, "length of a run", source="paper", symbol="t", gt=0, le=1e6)
    threshold: float = parameter(
        1e-5,
        "abundance under which a species is extinct",
        source="paper",
        slider=(1e-9, 1e-2),
        log=True,
        ge=1e-100,
    )
    extinction: Literal["remove", "count_at_end"] = parameter(
        "remove", "remove a species at the threshold, or only count at the end", source="chosen"
    )
    competition: Literal["independent", "symmetric"] = parameter(
        "independent", "whether c_jk and c_kj are separate draws", source="chosen"
    )
    start_efforts: Literal["equal", "random"] = parameter(
        "equal", "how a consumer first divides its effort", source="chosen"
    )
    plant_gain: Literal["shared_rate", "own_rate"] = parameter(
        "shared_rate", "whether a plant gains at its mutualist's u or its own", source="derived"
    )
    link_count: Literal["consumer_links", "with_competition"] = parameter(
        "consumer_links", "the links of which P is a share", source="derived"
    )
    type_belongs_to: Literal["consumer", "link"] = parameter(
        "consumer", "what is mutualistic or antagonistic", source="extension"
    )
    web: FoodWeb | None = parameter(
        None, "your own two-level network; plants eat nothing", source="extension"
    )
    mutualists: tuple[str, ...] | None = parameter(
        None, "the web's mutualists, by name; None draws them", source="extension"
    )
    tolerance: float = parameter(
        1e-6, "error allowed in one solver step", source="chosen", ge=1e-13, le=1e-2
    )

    @property
    def n_plants(self) -> int:
        """The species that eat nothing."""
        return self.n_species // 2 if self.web is None else int(self.web.basal.sum())

    @property
    def n_consumers(self) -> int:
        """The mutualists and the antagonists."""
        return (self.web.n_species if self.web is not None else self.n_species) - self.n_plants

    @property
    def n_links(self) -> int:
        """The links between consumers and plants, after rounding."""
        if self.web is not None:
            return self.web.n_links
        rivalries = math.comb(self.n_plants, 2) if self.link_count == "with_competition" else 0
        return max(0, round(self.connectance * (self.n_plants**2 + rivalries)) - rivalries)

    @property
    def n_mutualistic(self) -> int:
        """The mutualistic consumers, or links if the type belongs to them, after rounding."""
        if self.mutualists is not None:
            return len(set(self.mutualists))
        return round(self.mutualism * self._n_typed)

    @property
    def realised_connectance(self) -> float:
        """P as it comes out with a whole number of links."""
        return self.n_links / (self.n_plants * self.n_consumers)

    @property
    def realised_mutualism(self) -> float:
        """p_M as it comes out with a whole number of mutualists; NaN if nothing has a type."""
        return self.n_mutualistic / self._n_typed if self._n_typed else math.nan

    @property
    def _n_typed(self) -> int:
        return self.n_links if self.type_belongs_to == "link" else self.n_consumers

    @pydantic.field_validator("efficiency", "handling_time", mode="wrap")
    @classmethod
    def _check_range(cls, value: Any, validate: Any, info: pydantic.ValidationInfo) -> Any:
        most = 1 if info.field_name == "efficiency" else 100
        try:
            checked = validate(value)
            low, high = checked if isinstance(checked, tuple) else (checked, checked)
            if 0 <= low <= high <= most:
                return checked
        except pydantic.ValidationError:
            pass
        raise ValueError(
            f"{info.field_name} must be a number from 0 to {most}, "
            f"or a (low, high) pair of them, not {value!r}"
        )

    @pydantic.field_validator("mutualists", mode="before")
    @classmethod
    def _accept_any_collection(cls, names: Any) -> Any:
        if isinstance(names, str):
            return (names,)
        if isinstance(names, set | frozenset):
            return tuple(sorted(names, key=str))
        return tuple(names.tolist()) if hasattr(names, "to_numpy") else names

    @pydantic.model_validator(mode="after")
    def _check_together(self) -> Self:
        if self.web is not None:
            _check_two_levels(self.web)
            self._take_mutualists(self.web)
            self._fix("web", n_species=self.web.n_species, connectance=self.realised_connectance)
            if self.mutualists is not None:
                self._fix("mutualists", mutualism=self.realised_mutualism)
        elif self.mutualists is not None:
            raise ValueError("mutualists names consumers of a web, so it needs web")
        elif self.n_species % 2:
            raise ValueError(f"n_species must be even, as half are plants, not {self.n_species}")
        return self

    def _take_mutualists(self, web: FoodWeb) -> None:
        if self.mutualists is None:
            left_open = "mutualism" not in self.model_fields_set
            if web.mutualists and left_open and self.type_belongs_to == "consumer":
                vars(self)["mutualists"] = web.mutualists
                self.model_fields_set.discard("mutualists")
        elif self.type_belongs_to == "link":
            raise ValueError("mutualists names consumers, so type_belongs_to cannot be 'link'")
        elif plants := web.names_of(web.select(self.mutualists) & web.basal):
            raise ValueError(f"mutualists must be consumers, but {plants[0]!r} eats nothing")


def _check_two_levels(web: FoodWeb) -> None:
    eaters, eaten = (web.eats & ~web.basal).nonzero()
    if eaters.size:
        raise ValueError(
            f"web must have two levels, but {web.names[eaters[0]]!r} eats "
            f"{web.names[eaten[0]]!r}, which is a consumer"
        )
    if not web.n_links:
        raise ValueError("web has no links, so it has no consumers")
