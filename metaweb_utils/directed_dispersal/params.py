"""The parameters of the two patches and their consumers."""

from functools import partial
from typing import Literal, Self

import pydantic

from metaweb_utils.model.variants import PaperParams
from metaweb_utils.params import chosen, derived, extension, from_paper

Mode = Literal["random", "fitness", "growth"]
Consumer = Literal["superior", "inferior"]
CONSUMERS: tuple[Consumer, Consumer] = ("superior", "inferior")
SPECIES = ("resource", *CONSUMERS)
LEAST_MOBILITY = 1e-9  # below this, the share in the emptier patch is lost to rounding

# The two consumers' traits have the same ranges.
_mobility = partial(from_paper, slider=(1e-3, 1e2), log=True, ge=0, le=1e6)
_encounter = partial(from_paper, slider=(0.5, 1.5), gt=0, le=100)
_handling = partial(from_paper, slider=(1, 5), ge=0.1, le=100)


class Params(PaperParams):
    """The paper's values by default, at the mobilities and the environment of its Figure 4."""

    mode: Mode = derived("random", "rule by which consumers leave a patch")
    carrying_capacities: tuple[float, float] = from_paper(
        (0.8, 0.4), "carrying capacity of each patch", symbol="k_1, k_2"
    )
    superior_mobility: float = _mobility(0.01, "moving capacity of the superior", symbol="d_S")
    inferior_mobility: float = _mobility(100.0, "moving capacity of the inferior", symbol="d_I")
    superior_encounter_rate: float = _encounter(1.0, "encounter rate of the superior", symbol="e_S")
    inferior_encounter_rate: float = _encounter(0.8, "encounter rate of the inferior", symbol="e_I")
    superior_handling_time: float = _handling(3.0, "handling time of the superior", symbol="h_S")
    inferior_handling_time: float = _handling(2.7, "handling time of the inferior", symbol="h_I")
    mortality: float = from_paper(
        0.1, "death rate of both consumers", symbol="m", slider=(0.05, 0.2), gt=0, le=10
    )
    fitness_exponent: float = derived(
        2.0, "power of the fitness gap in the fitness rule", symbol="n", slider=(1, 3), ge=1, le=10
    )
    inferior_mode: Mode | None = extension(None, "the inferior's own rule; None follows mode")
    moving_cost: float = extension(
        0.0, "share of movers that die on the way", symbol="c", slider=(0, 0.1), ge=0, le=1
    )
    mutant_encounter_rate: float | None = extension(
        None,
        "encounter (attack) rate of the mutants in mutant_fitness; None keeps their parent's",
        gt=0,
        le=100,
    )
    mutant_handling_time: float | None = extension(
        None,
        "handling time of the mutants in mutant_fitness; None keeps their parent's",
        ge=0.1,
        le=100,
    )
    extinction_threshold: float = extension(
        0.0, "density below which a population is lost; 0 for none", ge=0
    )
    resident: Literal["superior", "inferior", "both"] = from_paper("superior", "who is there first")
    settling_time: float = chosen(5000.0, "time that the resident has alone", ge=0, le=1e6)
    inoculum: float = chosen(1e-4, "density of the invader added to each patch", gt=0, le=10)
    duration: float = chosen(
        5000.0,
        "time that simulate runs after the invasion",
        slider=(500, 50000),
        log=True,
        gt=0,
        le=2e6,
    )
    sampling_interval: float = chosen(1.0, "time between the samples of simulate", gt=0, le=1e5)
    window: float = chosen(
        2000.0, "averaging time of the measures, which run for 5 to 250 windows", ge=500, le=20000
    )
    tolerance: float = chosen(1e-6, "error allowed in one solver step", ge=1e-12, le=1e-3)

    @pydantic.field_validator("carrying_capacities", mode="before")
    @classmethod
    def _two_capacities(cls, value: object) -> object:
        pair = value if isinstance(value, tuple) else ()
        if len(pair) != 2 or not all(type(k) in (int, float) and 0 < k <= 100 for k in pair):
            raise ValueError(
                f"carrying_capacities must be two numbers, above 0 and up to 100, not {value!r:.80}"
            )
        return value

    @pydantic.model_validator(mode="after")
    def _check_together(self) -> Self:
        for name in ("superior_mobility", "inferior_mobility"):
            if 0 < (value := getattr(self, name)) < LEAST_MOBILITY:
                raise ValueError(f"{name} must be 0 or at least {LEAST_MOBILITY:g}, not {value:g}")
        if self.extinction_threshold >= self.inoculum:
            raise ValueError(
                f"extinction_threshold must be below the inoculum, {self.inoculum:g}, "
                f"not {self.extinction_threshold:g}"
            )
        if self.moving_cost and self.survival:
            raise ValueError("moving_cost and survival both say who arrives; give only one of them")
        return self
