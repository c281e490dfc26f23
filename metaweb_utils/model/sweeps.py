"""The measure that `Model.sweep` hands to `mw.sweep`."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from metaweb_utils.model import results
from metaweb_utils.model.experiment import Experiment
from metaweb_utils.model.runs import Runs
from metaweb_utils.model.values import Values
from metaweb_utils.sweep.results import Columns

# These travel with the results of a user's measure, so that the sweep can warn once.
UNDERFLOWS, SHORTFALL = "_underflows", "_shortfall"


class ModelMeasure:
    """Runs an experiment at given values. Each run is summed up, or goes to the user's measure."""

    in_parts = streams_only = True

    def __init__(
        self, experiment: Experiment, measure: Callable[[Any], Mapping[str, Any]] | None
    ) -> None:
        self.experiment, self.measure = experiment, measure
        self._span = experiment.end - experiment.burn_in
        self.__name__ = getattr(measure, "__name__", "model")
        self.least_batch = 16 if experiment.system.form().patches_per_block else 1

    def attributes(self, values: Values) -> dict[str, Any]:
        """What a sweep adds to its own."""
        return results.described(self.experiment) | self.past(values)

    def past(self, values: Values) -> dict[str, Any]:
        experiment = self.experiment
        return experiment.remembered(values, experiment.past) | {"duration": experiment.duration}

    def memory(self, values: Values) -> float:
        return self.experiment.run_bytes

    def __call__(self, values: Values, rng: np.random.Generator) -> Mapping[str, Any]:
        return self.batch([values], [rng])[0]

    def batch(
        self, values: list[Values], rngs: list[np.random.Generator]
    ) -> Sequence[Mapping[str, Any]]:
        batches = self.experiment.run(values, rngs)
        if self.measure is None:
            return self._summary(batches)
        datasets = (run for runs in batches for run in results.datasets(self.experiment, runs))
        return list(map(self._measured, datasets))

    def _measured(self, run: Any) -> Mapping[str, Any]:
        assert self.measure is not None
        if (status := run["status"].item()) != "ok":
            return {"status": status}
        result, notes = self.measure(run), {}
        if underflows := int(run["underflowed"].values.sum()):
            notes[UNDERFLOWS] = float(underflows)
        most = run["migrant_shortfall"].values.max() if "migrant_shortfall" in run else 0
        if most > results.LARGE_SHORTFALL:
            notes[SHORTFALL] = most
        return {**result, **notes} if notes and isinstance(result, Mapping) else result

    @np.errstate(all="ignore")
    def _summary(self, batches: Iterable[Runs]) -> Columns:
        """The end of each run, and its course after the burn-in, found for all batches at once."""
        fields, statuses, extras = zip(*map(self._kept, batches), strict=True)
        status, system, span = np.concatenate(statuses), self.experiment.system, self._span
        fates, integrals = np.split(np.concatenate(fields, axis=1), [len(results.FATES)])
        final, (origin, total, squares, least, most) = fates[0], integrals
        average = np.maximum(origin + total / span, 0)
        spread = np.sqrt(np.maximum(squares / span - (total / span) ** 2, 0))
        columns = {
            "final": final,
            "average": average,
            "minimum": np.clip(least, 0, final),
            "maximum": np.maximum(most, final),
            "cv": np.where(average > 1e-140, spread / average, np.nan),  # smaller squares underflow
            **results.fates(fates, status),
            **{name: np.concatenate([each[name] for each in extras]) for name in extras[0]},
        }
        patch, species = {"patch": system.patches}, {"species": system.species}
        axes = {name: patch if x.ndim == 2 else species | patch for name, x in columns.items()}
        axes["migrant_shortfall"] = species
        return Columns(status, {name: (axes[name], x) for name, x in columns.items()})

    def _kept(self, runs: Runs) -> tuple[np.ndarray, np.ndarray, dict[str, np.ndarray]]:
        """Some fields of a batch's state, its statuses, and the results that only some have."""
        system = runs.system
        end = runs.by_patch(runs.state.y) if system.traits or system.outputs else np.empty(0)
        extras = {name: end[:, i] for i, name in enumerate(system.traits, len(system.species))}
        if system.outputs:  # their integrals were sampled once, at the end of the burn-in
            first, count = len(system.variables), len(system.outputs.record.outputs)
            gained = (end - runs.samples()[0][:, 0])[:, first : first + 2 * count]
            means, undefined = np.split(gained / self._span, 2, axis=1)
            extras |= system.outputs.split(np.where(undefined > 1e-6, np.nan, means), "_average")
        if system.migrant:
            extras["migrant_shortfall"] = np.tile(results.shortfall(runs), (len(runs.values), 1))
        fields = *results.FATES, "origin", "total", "squares", "least", "most"
        return runs.populations(fields), runs.status, extras
