"""The measure that `Model.sweep` hands to `mw.sweep`."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from metaweb_utils.model import results
from metaweb_utils.model.experiment import Experiment
from metaweb_utils.model.runs import Runs
from metaweb_utils.model.values import Values
from metaweb_utils.sweep.blocks import Columns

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
            return self._stacked([self._summary(runs) for runs in batches])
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

    def _summary(self, runs: Runs) -> dict[str, np.ndarray]:
        """What a batch leaves. `final` holds the fields of its state, which are summed up later."""
        system = runs.system
        finals = runs.by_patch(runs.state.y) if system.traits else np.empty(0)
        summary = {name: finals[:, i] for i, name in enumerate(system.traits, len(system.species))}
        summary |= results.output_averages(runs, self._span)
        if system.migrant:
            summary["migrant_shortfall"] = np.tile(results.shortfall(runs), (len(runs.values), 1))
        fields = runs.populations(results.FATES + results.STATISTICS).swapaxes(0, 1)
        return summary | {"status": runs.status, "final": fields}

    def _stacked(self, summaries: list[dict[str, np.ndarray]]) -> Columns:
        columns = {name: np.concatenate([x[name] for x in summaries]) for name in summaries[0]}
        status, system = columns.pop("status"), self.experiment.system
        fates, rest = np.split(columns.pop("final").swapaxes(0, 1), [len(results.FATES)])
        columns = results.statistics(rest, self._span) | results.fates(fates, status) | columns
        patch, species = {"patch": system.patches}, {"species": system.species}
        axes = {name: patch if x.ndim == 2 else species | patch for name, x in columns.items()}
        axes["migrant_shortfall"] = species
        return Columns(status, {name: (axes[name], x) for name, x in columns.items()})
