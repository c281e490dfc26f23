"""`Model`: what a user calls."""

import copy
import functools
import inspect
import math
import textwrap
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from metaweb_utils.kernels.tracing.graph import Input
from metaweb_utils.model import dwindling, results
from metaweb_utils.model.analyses import Growth, equilibrium, point_of
from metaweb_utils.model.experiment import OWN_TIME, SAMPLES, Experiment, checked_burn_in
from metaweb_utils.model.jacobian import Point
from metaweb_utils.model.kernel.jumps import SCHEMES
from metaweb_utils.model.kernel.statuses import ADVICE
from metaweb_utils.model.mistakes import warn
from metaweb_utils.model.recording import Recorder
from metaweb_utils.model.starts import read_start, remembered
from metaweb_utils.model.system import MOST_VARIABLES, System
from metaweb_utils.model.values import Parameters, Values
from metaweb_utils.networks.foodweb import FoodWeb
from metaweb_utils.networks.landscape import Landscape
from metaweb_utils.networks.value import Summary
from metaweb_utils.params import finite_number, sample_times, unknown_name
from metaweb_utils.read.names import listing
from metaweb_utils.sweep.limits import check_memory
from metaweb_utils.sweep.run import sweep
from metaweb_utils.sweep.seeds import Seed, replicate_rng

_ONE_PATCH = Landscape([[0]])


class Model:
    """Equations in plain NumPy, run on a landscape as compiled code. A Model cannot be changed.

        def logistic(x, p):
            return p.r * x * (1 - x)

        run = mw.Model(logistic, ["alga"], {"r": 0.5}).simulate(0.01, 30)

    Args:
        equations: `f(x, p)`, the rates of change on one patch. `x` holds the species and then the
            traits. `p.name` is a parameter, and `p.t` the time.
        species: Their names, their number, or a FoodWeb, which is then `p.web`.
        parameters: Numbers or arrays, by name. `mw.per_patch(values)` gives each patch its own.
            `mw.forcing` and `mw.noise` make values that change with time.
        landscape: The patches and the routes between them. By default there is one patch.
        movement: `f(here, there, p)`, the rate per head along one route: one number, or one for
            each species. `p` holds the source's values, and `p.there` the destination's.
        traits: Names of further variables, which may be negative, and never move or die out.
        threshold: A population below this is set to 0. One number, or one for each species,
            in order or by name.
        threshold_interval: The time between checks of the threshold.
        migrant: If given, movement comes in random jumps of this size.
        jump_scheme: "exact" draws each jump singly, and "windowed" draws all those of a short
            time together. "auto" takes whichever is cheaper at each moment.
        survival: `f(here, there, p)`, the share of those who set out along a route that arrive.
        variance: `f(x, p)`, each species' variance of change in a unit of time. For individuals,
            it is their rate of births plus that of deaths.
        outputs: Quantities to watch, by name. Each is `f(x, p)`, and gives one number, or one for
            each species.
    """

    # Populations are variables times patches.
    _most_variables, _most_populations, _most_operations = MOST_VARIABLES, 1_000_000, 200_000

    def __init__(
        self,
        equations: Callable[..., Any],
        species: Iterable[str] | int | FoodWeb,
        parameters: Mapping[str, Any] | None = None,
        *,
        landscape: Landscape | None = None,
        movement: Callable[..., Any] | None = None,
        traits: Iterable[str] = (),
        threshold: Any = 0,
        threshold_interval: float = 0.1,
        migrant: float | None = None,
        jump_scheme: str = "auto",
        survival: Callable[..., Any] | None = None,
        variance: Callable[..., Any] | None = None,
        outputs: Mapping[str, Callable[..., Any]] | None = None,
    ) -> None:
        arguments = locals().copy()  # for `replace`
        del arguments["self"]
        if not isinstance(jump_scheme, str) or jump_scheme not in SCHEMES:
            raise ValueError(unknown_name("jump_scheme", str(jump_scheme), SCHEMES))
        self.web = web = species if isinstance(species, FoodWeb) else None
        self.species, self.traits = names, traits = _names(species, traits, self._most_variables)
        landscape = _ONE_PATCH if landscape is None else Landscape._validate(landscape)
        if (size := len(names + traits) * landscape.n_patches) > self._most_populations:
            what = f"{size:,} populations and traits on all patches"
            raise ValueError(f"{what} is past the limit of {self._most_populations:,}")
        if survival is not None and movement is None:
            raise ValueError("survival is the share that arrive, so it needs a movement rule")
        if not isinstance(outputs, Mapping | None):
            raise TypeError(f"outputs must be a dict from name to function, not {outputs!r:.60}")
        try:
            parameters = Parameters(parameters)
            self._values = values = Values(parameters, landscape.names, names, traits)
            has_distances = movement is not None and landscape.route_distances is not None
            recorder = Recorder(names, traits, values, web, has_distances)
            system = System(
                species=names,
                traits=traits,
                landscape=landscape,
                equations=recorder.equations(equations),
                movement=None if movement is None else recorder.movement(movement),
                survival=None if survival is None else recorder.movement(survival, "survival rule"),
                variance=None if variance is None else recorder.variance(variance),
                outputs=recorder.outputs(outputs) if outputs else None,
                n_parameters=values.table.shape[1],
                threshold_interval=finite_number("threshold_interval", threshold_interval, gt=0),
                jump_scheme=jump_scheme,
            )
        except (TypeError, ValueError) as mistake:
            # The message quotes the user's line, which our own frames would only bury.
            raise mistake.with_traceback(None) from None
        if (size := sum(map(len, system.records))) > (most := self._most_operations):
            raise ValueError(
                f"the equations take {size:,} operations, past the limit of {most:,}. "
                "Keep a matrix with many zeros outside `parameters`, where they cost nothing"
            )
        if has_distances and system.reads(Input.DISTANCE):
            system = system._replace(distances=np.asarray(landscape.route_distances).tobytes())
        results.check_names(system, values.varying)
        self._system = system = system.with_rarity(threshold, migrant)

        self.equations, self.movement, self.outputs = equations, movement, dict(outputs or {})
        self.survival, self.variance, self.landscape = survival, variance, landscape
        self.migrant, self.jump_scheme = system.migrant, jump_scheme
        self.threshold_interval = system.threshold_interval
        threshold = dict(threshold) if isinstance(threshold, Mapping) else copy.deepcopy(threshold)
        several = isinstance(threshold, dict) or np.ndim(threshold)
        self.threshold = tuple(system.threshold.tolist()) if several else float(threshold or 0)
        # These are copies, which the user cannot go on to change.
        arguments.update(species=web or names, traits=traits, landscape=landscape)
        arguments.update(parameters=parameters, threshold=threshold, outputs=dict(self.outputs))
        self._arguments = arguments

    def __setattr__(self, name: str, value: Any) -> None:
        if "_arguments" in vars(self):  # which is set last
            raise AttributeError(f"a Model cannot be changed; use model.replace({name}=...)")
        super().__setattr__(name, value)

    @functools.cached_property
    def parameters(self) -> Parameters:
        return Parameters(self._values.given, self.web)

    @functools.cached_property  # and so no part of a fingerprint
    def _warned(self) -> set[type[Warning]]:
        return set()

    def replace(self, **changes: Any) -> "Model":
        """A Model with other arguments. New `parameters` are merged into the old ones.

        The functions are recorded afresh, so a changed global or helper takes effect.
        """
        self._refuse(changes.keys() - self._arguments.keys(), self._arguments)
        old = self._arguments["parameters"]
        try:
            changes["parameters"] = merged = old | Parameters(changes.get("parameters"))
            model = Model(**self._arguments | changes)
        except (TypeError, ValueError) as mistake:
            raise mistake.with_traceback(None) from None
        if "outputs" in changes or any(map(callable, changes.values())):
            return model
        vars(model)["_warned"] = self._warned  # so that a loop does not warn at every turn
        if len(merged) > len(old):  # a misspelt name would leave the old value in force, unnoticed
            for name in sorted(model._unread() - old.keys()):
                hint = unknown_name("parameter", name, old)
                warn(f"the equations do not read this new name: {hint}")
        return model

    def _refuse(self, unknown: Iterable[str], known: Iterable[str]) -> None:
        for name in unknown:
            if name in self.parameters:
                mend = f"write model.replace(parameters={{{name!r}: ...}})"
                raise TypeError(f"{name} is a parameter: {mend}")
            if name in self._arguments:
                raise TypeError(f"{name} belongs to the Model: write model.replace({name}=...)")
            raise TypeError(unknown_name("argument", name, sorted(known)))

    def _unread(self) -> set[str]:
        """The parameters that have no effect on a run."""
        read = {*self._system.reads(Input.PARAMETER), *self._system.reads(Input.THERE_PARAMETER)}
        named = {name for value in self._values.varying.values() for name in value.reads}
        return {k for k, x in self._values.slots.items() if read.isdisjoint(x.numbers)} - named

    def simulate(
        self,
        start: Any,
        duration: float,
        *,
        times: Any = None,
        events: Any = (),
        seed: Seed = 0,
        replicate: int = 0,
        tolerance: float = 1e-6,
        threshold: Any = ...,
        migrant: Any = ...,
        max_step: float = math.inf,
        log_jumps: bool = False,
        start_time: float = OWN_TIME,
        **unknown: Any,
    ) -> xr.Dataset:
        """One run, which lasts for `duration`.

        Args:
            start: One number; a list with one for each variable; an array (variable, patch);
                `mw.per_patch(values)`; a mapping by name; a DataArray; an earlier run, which is
                continued; or a function that draws any of these from a random generator.
            times: When to sample. By default there are 2001 even samples.
            events: A list made with `mw.events.remove`, `add` and `change`.
            seed, replicate: They decide the jumps and a drawn start, as in a sweep.
            tolerance: The error allowed in one step, relative to each population.
            threshold, migrant: Used in place of the Model's own.
            start_time: The clock at the start. `times` and the events are on that clock.
            max_step: The longest step that the solver may take.
            log_jumps: Lists every move of random migrants, as `jump_time`, `_species`, `_source`,
                `_target`, `_count` and `_abundance`, with species and patches as positions.

        Returns:
            `abundance` (time, species, patch), and each trait (time, patch). By species and patch,
            `alive`, `extinction_time` and `underflowed`. `status` is "ok", or says why all is NaN.
        """
        if unknown:
            self._refuse(unknown, inspect.signature(self.simulate).parameters.keys() - {"unknown"})
        system = self._system.with_rarity(threshold, migrant)
        request = start, duration, times, events, tolerance, max_step, start_time
        experiment = Experiment(system, self._values, *request, log_jumps=log_jumps)
        (runs,) = experiment.run([self._values], [replicate_rng(seed, replicate)])
        (run,) = results.datasets(experiment, runs, **self._sources())
        if (status := runs.status[0]) != "ok":
            warn(
                f"the run failed at time {runs.stopped_at:.6g} ({status}), so its results are NaN. "
                f"{ADVICE[status]}. A run that ends a little sooner will show what led up to it",
                RuntimeWarning,
            )
            return run
        results.warn_of_losses(run)
        abundance = run.variables["abundance"].values
        dying = dwindling.dying_in_run(abundance, experiment.times, experiment.first_abundances)
        dwindling.warn_of_dying(self, dying, system.threshold)
        return run

    def _sources(self) -> dict[str, str]:
        functions = {name: x for name, x in self._arguments.items() if callable(x)}
        functions |= {f"output_{name}": x for name, x in self._arguments["outputs"].items()}
        return {role: results.source_of(function) for role, function in functions.items()}

    def sweep(
        self,
        over: Mapping[str, Any] | pd.DataFrame | None = None,
        *,
        start: Any,
        duration: float,
        burn_in: float | None = None,
        measure: Callable[[Any], Mapping[str, Any]] | None = None,
        replicates: int = 1,
        seed: int = 0,
        workers: int | None = None,
        store: Any = None,
        scheduler: Any = None,
        times: Any = None,
        events: Any = (),
        tolerance: float = 1e-6,
        threshold: Any = ...,
        migrant: Any = ...,
        max_step: float = math.inf,
        start_time: float = OWN_TIME,
    ) -> xr.Dataset:
        """Runs at every point of a grid of parameters, or every row of a table of them. The
        options are those of `mw.sweep` and `simulate`.

        By species and patch, the result has `final`, `alive`, `extinction_time` and `underflowed`,
        and the `average`, `minimum`, `maximum` and `cv` after `burn_in`, by default half the run.
        Each trait has its final value. `measure(run) -> dict` gives your own results in their
        place; if you also give a `burn_in`, the run's samples begin there.
        """
        system = self._system.with_rarity(threshold, migrant)
        begin = finite_number("start_time", start_time)
        duration = finite_number("duration", duration, gt=0)
        settled = begin + checked_burn_in(burn_in, duration)
        if measure is None:
            if times is not None:
                raise ValueError("times needs a measure: the usual results use no samples")
            times = [settled] if system.outputs else []
        elif not callable(measure):
            raise TypeError(f"measure must be a function of one run, not {measure!r:.60}")
        else:
            first, settled = begin if burn_in is None else settled, math.inf
            earliest = first if times is None else begin
            times = sample_times(times, begin + duration, SAMPLES, earliest)
            times = times[times >= first]
        swept = set(getattr(over, "keys", tuple)())  # the axes of a grid, or a table's columns
        for name in swept & self._arguments.keys() - self._values.given.keys():
            raise ValueError(
                f"{name} is not a parameter; to vary it, make the Model inside a measure, and call "
                f"mw.sweep(measure, {{{name!r}: ...}}, over=...)"
            )
        for name in self._unread() & swept:
            warn(f"the equations do not read the parameter {name!r}")
        request = start, duration, times, events, tolerance, max_step, start_time
        experiment = Experiment(system, self._values, *request, burn_in=settled)
        options = {"seed": seed, "workers": workers, "store": store, "scheduler": scheduler}
        runner = results.ModelMeasure(experiment, measure)
        result = sweep(runner, self._values, over=over, replicates=replicates, **options)
        results.warn_of_losses(result, from_notes=measure is not None)
        if measure is None:
            result["final"].attrs = experiment.remembered(self._values) | {"duration": duration}
            final, least, most = (result[name].values for name in ("final", "minimum", "maximum"))
            peak = np.maximum(most, experiment.first_abundances)
            dying = dwindling.is_dying(final, peak, least, most)
            dwindling.warn_of_dying(self, dying, system.threshold)
        result = result.drop_vars(results.NOTES, errors="ignore")
        return result.assign_attrs(self._sources())

    def _point(self, x: Any, time: Any) -> tuple[Point, np.ndarray]:
        start = read_start(x, self._system.names, "x", signed=True)
        time = start.past.time if time is OWN_TIME else finite_number("time", time, gt=-math.inf)
        values = start.past.applied_to(self._values)
        rng = replicate_rng(*start.past.origin) if start.past.origin else None
        return point_of(self._system, values, start.is_open, time, rng), start.state

    def rates(self, x: Any, time: float = OWN_TIME) -> xr.DataArray:
        """The rate of change of every variable on every patch, movement included.

        For a run or one of its samples, the time and the parameters are those of that moment.
        """
        point, state = self._point(x, time)
        return results.labelled(self._system, point.rates(state), "rates")

    def jacobian(self, x: Any, time: float = OWN_TIME) -> xr.DataArray:
        """The exact derivative of each rate (`row`) by each variable (`column`).

        Both run through the patches of the first variable, then of the second, and so on.
        """
        size = len(self._system.variables) * len(self._system.patches)
        check_memory(8.0 * size**2, "this Jacobian", "use fewer patches")
        point, state = self._point(x, time)
        return results.labelled_jacobian(self._system, point.jacobian(state).toarray())

    def equilibrium(self, guess: Any) -> xr.DataArray:
        """The fixed point near `guess`, stable or not. It is a ValueError if none is found."""
        guess = read_start(guess, self._system.names, "guess")
        if guess.past.applied_to(self._values) is not self._values:
            warn(
                "an event changed the parameters of this run, but the fixed point is that of the "
                "Model's own. For the other, give them with model.replace(parameters=...)"
            )
        state = equilibrium(self._system, self._values, guess)
        past = remembered(guess.past, (), self._values, draws=False)
        return results.labelled(self._system, state, "equilibrium").assign_attrs(past)

    def lyapunov(
        self,
        start: Any,
        duration: float,
        burn_in: float | None = None,
        *,
        seed: Seed = 0,
        tolerance: float = 1e-8,
        max_step: float = math.inf,
    ) -> float:
        """The largest Lyapunov exponent: above 0 in chaos, 0 on a cycle, and below 0 at rest."""
        return self._growth(start, duration, burn_in, seed, tolerance, max_step).lyapunov()

    def invasion_rate(
        self,
        species: str | Iterable[str],
        start: Any,
        duration: float,
        burn_in: float | None = None,
        *,
        seed: Seed = 0,
        tolerance: float = 1e-8,
        max_step: float = math.inf,
    ) -> float:
        """The long-run growth rate of a species too rare to matter, as the others run from `start`.

        The invader's own entry in `start` is not used. Give a list for a species with stages.
        """
        names = [species] if isinstance(species, str) or not np.iterable(species) else [*species]
        for name in names or [""]:
            if name not in self.species:
                raise ValueError(unknown_name("species", str(name), self.species))
        start = dict.fromkeys(names, 0) | start if isinstance(start, dict) else start
        rates = self._growth(start, duration, burn_in, seed, tolerance, max_step)
        return rates.invasion_rate(sorted(set(map(self.species.index, names))))

    def _growth(self, start: Any, duration: Any, burn_in: Any, seed: Seed, *how: Any) -> Growth:
        experiment = Experiment(self._system, self._values, start, duration, [], (), *how)
        return Growth(experiment, self._values, burn_in, seed)

    def _summary(self) -> Summary:
        def shown(value: Any) -> str:
            large = isinstance(value, np.ndarray) and value.size > 6
            return f"array of shape {value.shape}" if large else str(value)

        def named(function: Any) -> str:
            return getattr(function, "__name__", "a function") if function else ""

        facts = {
            "equations": named(self.equations),
            "species": listing(self.species),
            "traits": listing(self.traits),
            "parameters": ", ".join(f"{name} = {shown(x)}" for name, x in self.parameters.items()),
            "landscape": repr(self.landscape) if self.landscape.n_patches > 1 else "one patch",
            **{role: named(getattr(self, role)) for role in ("movement", "survival", "variance")},
            "outputs": listing(tuple(self.outputs)),
            "threshold": shown(np.asarray(self.threshold)) if np.any(self.threshold) else "",
            "migrant": str(self.migrant or ""),
        }
        return Summary.of(*facts.items())

    def __repr__(self) -> str:
        return "Model\n" + textwrap.indent(self._summary(), "  ")

    def _repr_html_(self) -> str:
        return self._summary()._repr_html_()


def _names(species: Any, traits: Any, most: int) -> tuple[tuple[str, ...], tuple[str, ...]]:
    if isinstance(species, Integral) and not isinstance(species, bool) and int(species) >= 0:
        species = [f"species {i + 1}" for i in range(min(int(species), most + 1))]
    species = species.names if isinstance(species, FoodWeb) else species
    listed = []
    for role, given in {"species": species, "traits": () if traits is None else traits}.items():
        given = [given] if isinstance(given, str) else given
        if not np.iterable(given) or isinstance(given, set | frozenset):
            other = ", a count or a FoodWeb" if role == "species" else ""
            raise TypeError(f"{role} must be a list of names{other}, not {given!r:.60}")
        listed.append(tuple(map(str, np.asarray(given) if hasattr(given, "dims") else given)))
    names = listed[0] + listed[1]
    if not 0 < len(names) <= most:
        raise ValueError(f"a Model needs a species or a trait, and the limit is {most:,}")
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise ValueError(f"{repeated[0]!r} names two species or traits")
    return listed[0], listed[1]
