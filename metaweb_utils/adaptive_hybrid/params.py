"""The parameters of the adaptive hybrid community, and the sizes that follow from them."""

import math
from functools import partial
from types import SimpleNamespace
from typing import Annotated, Any, Literal, Self

import pydantic

from metaweb_utils.model.variants import PaperParams
from metaweb_utils.networks.foodweb import FoodWeb
from metaweb_utils.params import chosen, derived, extension, from_paper

ValueOrRange = float | tuple[float, float]

_RANGES = {
    "growth_rate": (-100, 100),
    "interaction_rate": (0, 100),
    "competition_strength": (0, 100),
    "efficiency": (0, 1),
    "handling_time": (0, 100),
}
_LENGTHS = {"duration", "end_time"}
# A hint for explorers, and not a constraint: a user's own web may be of odd size.
_EVEN = SimpleNamespace(multiple_of=2)
_share = partial(from_paper, slider=(0, 1), ge=0, le=1)
_speed = partial(extension, ge=0, le=1000)


class Params(PaperParams):
    """Mougi (2016): plants, and consumers that either eat them or help them.

    A `web` sets `n_species` and `connectance`, and `mutualists` sets `mutualism`. A web whose file
    marked its mutualists supplies them, unless `mutualists` or `mutualism` is given.
    """

    n_species: Annotated[int, _EVEN] = from_paper(
        20, "species, half are plants", symbol="N", slider=(4, 40), ge=2, le=1000
    )
    connectance: float = _share(0.5, "share of consumer-plant pairs linked", symbol="P")
    mutualism: float = _share(0.5, "share of mutualists", symbol="p_M")
    adaptation_rate: float = _speed(
        1.0, "speed at which efforts shift", source="chosen", symbol="G", slider=(0, 10)
    )
    mutualist_adaptation_rate: float | None = _speed(None, "the mutualists' own G, if it differs")
    antagonist_adaptation_rate: float | None = _speed(None, "the antagonists' own G, if it differs")
    plant_adaptation_rate: float | None = _speed(None, "the same for plants that have efforts")
    growth_rate: ValueOrRange = from_paper(
        (0.0, 1.0), "range of the intrinsic growth rates, or one value", symbol="r"
    )
    interaction_rate: ValueOrRange = from_paper(
        (0.0, 2.5), "range of the interaction rates, or one value", symbol="u"
    )
    competition_strength: ValueOrRange = from_paper(
        (0.0, 0.5), "range of competition between plants, or one value", symbol="c"
    )
    efficiency: ValueOrRange = from_paper(
        0.15, "conversion efficiency, or a range drawn per link", symbol="g"
    )
    handling_time: ValueOrRange = from_paper(
        0.01, "handling time, or a range drawn per link", symbol="h"
    )
    duration: float = from_paper(5000.0, "length of a run", symbol="t", gt=0, le=1e6)
    end_time: float = from_paper(5000.0, "another name for duration", gt=0, le=1e6)
    threshold: float = from_paper(
        1e-5, "extinction threshold", slider=(1e-9, 1e-2), log=True, ge=1e-100
    )
    extinction: Literal["remove", "count_at_end"] = chosen(
        "remove", "remove a species at the threshold, or only count at the end"
    )
    competition: Literal["independent", "symmetric"] = chosen(
        "independent", "whether c_jk and c_kj are separate draws"
    )
    start_efforts: Literal["equal", "random"] = chosen(
        "equal", "how a consumer first divides its effort"
    )
    plant_gain: Literal["shared_rate", "own_rate", "own_efforts"] = derived(
        "shared_rate",
        "whether a plant gains at its mutualist's u, at its own, or by efforts of its own too",
    )
    link_count: Literal["consumer_links", "with_competition"] = derived(
        "consumer_links", "the links of which P is a share"
    )
    type_belongs_to: Literal["consumer", "link"] = extension(
        "consumer", "what is mutualistic or antagonistic"
    )
    web: FoodWeb | None = extension(None, "your own two-level network; plants eat nothing")
    mutualists: tuple[str, ...] | None = extension(
        None, "the web's mutualists, by name; None draws them"
    )
    tolerance: float = chosen(1e-6, "error allowed in one solver step", ge=1e-13, le=1e-2)

    def replace(self, **changes: Any) -> Self:
        """A validated copy with some fields changed. Either name of the length replaces both."""
        kept = self
        if _LENGTHS & changes.keys():
            kept = self.model_copy()
            kept.model_fields_set.difference_update(_LENGTHS)
        return PaperParams.replace(kept, **changes)

    @property
    def guild_adaptation_rates(self) -> tuple[float, ...]:
        """G for the antagonists, the mutualists and the plants. Plants without efforts have 0."""
        of_plants = self.plant_adaptation_rate if self.plant_gain == "own_efforts" else 0.0
        own = self.antagonist_adaptation_rate, self.mutualist_adaptation_rate, of_plants
        return tuple(self.adaptation_rate if rate is None else rate for rate in own)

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

    @property
    def _n_efforts(self) -> int:
        return self.n_plants * self.n_consumers * (2 if self.plant_gain == "own_efforts" else 1)

    @property
    def _names(self) -> tuple[list[str], list[str]]:
        """Those of the plants and of the consumers, in the order of a community's tables."""
        if self.web is None:
            plants = [f"plant {j + 1}" for j in range(self.n_plants)]
            return plants, [f"consumer {i + 1}" for i in range(self.n_consumers)]
        return list(self.web.names_of(self.web.basal)), list(self.web.names_of(~self.web.basal))

    @property
    def _traits(self) -> list[str]:
        """The names of the log efforts, in the order of `equations.py`."""
        plants, consumers = self._names
        pairs = [(consumer, plant) for consumer in consumers for plant in plants]
        if self.plant_gain == "own_efforts":
            pairs += [(plant, consumer) for plant in plants for consumer in consumers]
        # A trait names a result, and NetCDF allows no slash there.
        return [f"log effort of {who} on {partner}".replace("/", "|") for who, partner in pairs]

    @pydantic.field_validator(*_RANGES, mode="wrap")
    @classmethod
    def _check_range(cls, value: Any, validate: Any, info: pydantic.ValidationInfo) -> Any:
        least, most = _RANGES[str(info.field_name)]
        try:
            checked = validate(value)
            low, high = checked if isinstance(checked, tuple) else (checked, checked)
            if least <= low <= high <= most:
                return checked
        except pydantic.ValidationError:
            pass
        raise ValueError(
            f"{info.field_name} must be a number from {least} to {most}, "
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

    @pydantic.model_serializer(mode="wrap")
    def _dump_one_length(self, dump: Any) -> Any:
        """So that a program may dump the fields, change `end_time`, and make Params of them."""
        fields = dump(self)
        if "duration" not in self.model_fields_set and "end_time" in fields:
            fields.pop("duration", None)
        return fields

    @pydantic.model_validator(mode="after")
    def _check_together(self) -> Self:
        if "duration" in self.model_fields_set:
            self._fix("duration", end_time=self.duration)
        else:
            self._fix("end_time", duration=self.end_time)
        if self.movement or self.survival:
            raise ValueError(
                "movement needs patches, and this paper has only one. To put a community on a "
                "landscape, write model(params).replace(landscape=..., movement=...)"
            )
        if self.plant_adaptation_rate is not None and self.plant_gain != "own_efforts":
            raise ValueError("plant_adaptation_rate needs plant_gain='own_efforts'")
        for name in ("mutualists", "mutualist_adaptation_rate", "antagonist_adaptation_rate"):
            if getattr(self, name) is not None and self.type_belongs_to == "link":
                raise ValueError(f"{name} needs consumers of one type, not type_belongs_to='link'")
        if self.web is not None:
            self._take_web(self.web)
        elif self.mutualists is not None:
            raise ValueError("mutualists names consumers of a web, so it needs web")
        elif self.n_species % 2:
            raise ValueError(f"n_species must be even, as half are plants, not {self.n_species}")
        return self

    def _take_web(self, web: FoodWeb) -> None:
        for eater, eaten in zip(*(web.eats & ~web.basal).nonzero(), strict=True):
            raise ValueError(
                f"web must have two levels, but {web.names[eater]!r} eats "
                f"{web.names[eaten]!r}, which is a consumer"
            )
        if not web.n_links:
            raise ValueError("web has no links, so it has no consumers")
        if self.mutualists is None:
            left_open = "mutualism" not in self.model_fields_set
            if web.mutualists and left_open and self.type_belongs_to == "consumer":
                vars(self)["mutualists"] = web.mutualists
                self.model_fields_set.discard("mutualists")
        elif plants := web.names_of(web.select(self.mutualists) & web.basal):
            raise ValueError(f"mutualists must be consumers, but {plants[0]!r} eats nothing")
        self._fix("web", n_species=web.n_species, connectance=self.realised_connectance)
        if self.mutualists is not None:
            self._fix("mutualists", mutualism=self.realised_mutualism)
