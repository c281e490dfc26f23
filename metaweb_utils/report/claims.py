"""Effect sizes with 95% intervals, and the one rule that turns them into verdicts."""

import math
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from metaweb_utils.params import unknown_name
from metaweb_utils.sweep.intervals import clopper_pearson, student

_GAFFKE_DRAWS = 20_000
_MEETS = dict(above=operator.gt, below=operator.lt, at_least=operator.ge, at_most=operator.le)


class Estimate(NamedTuple):
    """A value, its 95% interval, and the number of replicates behind it."""

    estimate: float
    low: float
    high: float
    replicates: int


def _one_per_replicate(values: ArrayLike) -> np.ndarray:
    values = np.atleast_1d(np.squeeze(np.asarray(values, dtype=float)))
    if values.ndim != 1:
        raise ValueError(f"an interval needs one value per replicate, not shape {values.shape}")
    return values[~np.isnan(values)]


def exact(value: Any, replicates: int = 1) -> Estimate:
    """A value with no sampling error, such as one from a deterministic model."""
    return Estimate(float(value), float(value), float(value), replicates)


def mean_interval(values: ArrayLike) -> Estimate:
    """The mean over replicates, with Student's interval. Subtract first to pair two treatments."""
    return Estimate(*(x.item() for x in student(_one_per_replicate(values))))


def share_interval(events: ArrayLike) -> Estimate:
    """The share of replicates in which something happened, with the Clopper-Pearson interval."""
    happened = _one_per_replicate(events)
    if not np.isin(happened, (0, 1)).all():
        raise ValueError("share_interval needs true or false for each replicate")
    return Estimate(*(x.item() for x in clopper_pearson(happened)))


def bounded_interval(values: ArrayLike, between: tuple[float, float]) -> Estimate:
    """The mean of values that cannot leave the range `between`, when a few replicates carry it.

    Student's interval is too narrow if most values are zero, because a sample may miss the large
    ones. Gaffke's (2005) allows for one more replicate at either end of the range. For values that
    are 0 or 1 it is the Clopper-Pearson interval.
    """
    sample = _one_per_replicate(values)
    least, most = between
    if not -math.inf < least < most < math.inf or np.any((sample < least) | (sample > most)):
        raise ValueError(f"bounded_interval needs a finite range that holds every value: {between}")
    if not len(sample):
        return exact(math.nan, 0)
    distinct, counts = np.unique(sample, return_counts=True)
    rng = np.random.default_rng(0)
    unseen = rng.standard_exponential(_GAFFKE_DRAWS)
    total, weight = np.zeros(_GAFFKE_DRAWS), unseen.copy()
    for value, count in zip(distinct, counts, strict=True):
        share = rng.standard_gamma(count, _GAFFKE_DRAWS)
        total += value * share
        weight += share
    low = np.quantile((total + least * unseen) / weight, 0.025)
    high = np.quantile((total + most * unseen) / weight, 0.975)
    return Estimate(float(sample.mean()), float(low), float(high), len(sample))


def bootstrap_interval(statistic: Callable[..., Any], *samples: Any, draws: int = 1000) -> Estimate:
    """`statistic(*samples)`, with the percentile interval from resampling whole replicates.

    The statistic gets NumPy arrays with the replicate on the first axis. The samples stay paired.
    A replicate that is all NaN in one of them, as a failed run is, is left out of them all.
    """
    arrays = [
        np.asarray(s.transpose("replicate", ...) if isinstance(s, xr.DataArray) else s)
        for s in samples
    ]
    if len({len(array) for array in arrays}) > 1:
        raise ValueError("paired samples need the same number of replicates")
    failed = np.any([pd.isna(x).all(axis=tuple(range(1, x.ndim))) for x in arrays], axis=0)
    arrays, count = [array[~failed] for array in arrays], int(np.sum(~failed))
    if not count:
        return exact(math.nan, 0)
    picks = np.random.default_rng(0).integers(count, size=(draws, count))
    redrawn = [float(statistic(*(array[pick] for array in arrays))) for pick in picks]
    defined = count > 1 and not np.isnan(redrawn).all()
    low, high = np.nanquantile(redrawn, [0.025, 0.975]) if defined else (math.nan, math.nan)
    return Estimate(float(statistic(*arrays)), float(low), float(high), count)


def summarise(values: xr.DataArray) -> pd.DataFrame:
    """A row for each grid point: `mean`, `low`, `high`, and the `replicates` that were not NaN."""
    columns = xr.apply_ufunc(
        student, values.astype(float), input_core_dims=[["replicate"]], output_core_dims=[[]] * 4
    )
    table = xr.Dataset(dict(zip(["mean", "low", "high", "replicates"], columns, strict=True)))
    if not table.sizes:
        return pd.DataFrame([{name: column.item() for name, column in table.items()}])
    swept = [name for name in table.coords if table[name].dims == ("sample",)]  # a table's columns
    table = table.drop_vars(table.coords.keys() - {*table.dims, *swept})
    frame = table.to_dataframe(list(columns[0].dims)).reset_index()
    return frame[[*frame.columns.drop(list(table.data_vars)), *table.data_vars]]


def verdict(found: Estimate, **claimed: float) -> str:
    """Reproduced if the interval is wholly in the claimed range, not if it is wholly outside."""
    for word in claimed.keys() - _MEETS.keys():
        raise TypeError(unknown_name("argument", word, _MEETS))
    if not claimed:
        raise ValueError("a claim needs a range: above, below, at_least or at_most")
    if math.isnan(found.low) or math.isnan(found.high):
        return "inconclusive"
    met = [(_MEETS[word](found.low, x), _MEETS[word](found.high, x)) for word, x in claimed.items()]
    if all(map(all, met)):
        return "reproduced"
    return "inconclusive" if all(map(any, met)) else "not reproduced"
