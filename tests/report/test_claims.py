import numpy as np
import pytest
import xarray as xr
from scipy import stats

from metaweb_utils.report import (
    Estimate,
    bootstrap_interval,
    exact,
    mean_interval,
    share_interval,
    summarise,
)
from metaweb_utils.report.claims import verdict


def test_the_mean_interval_is_students_and_skips_nan():
    values = np.random.default_rng(0).normal(size=12)
    low, high = stats.ttest_1samp(values, 0).confidence_interval()
    assert mean_interval([*values, np.nan]) == pytest.approx((values.mean(), low, high, 12))


def test_no_events_gives_the_closed_form_bound():
    assert share_interval(np.zeros(50, bool)) == pytest.approx((0, 0, 1 - 0.025 ** (1 / 50), 50))


def test_the_bootstrap_keeps_pairs_together():
    rng = np.random.default_rng(1)
    first = 100 * rng.normal(size=400)
    second = first + 1 + rng.normal(size=400)
    found = bootstrap_interval(lambda a, b: b.mean() - a.mean(), first, second)
    assert found == pytest.approx(mean_interval(second - first), abs=0.02)


def test_a_grid_is_not_mistaken_for_replicates():
    with pytest.raises(ValueError, match="one value per replicate"):
        mean_interval(np.ones((2, 3)))


def test_summaries_count_what_they_skip():
    values = xr.DataArray([[1, 3, np.nan], [np.nan] * 3], {"x": [5, 6]}, ["x", "replicate"])
    table = summarise(values)
    assert list(table) == ["x", "mean", "low", "high", "replicates"]
    assert table.iloc[0].tolist() == pytest.approx([5, 2, 2 - 12.7062, 2 + 12.7062, 2], abs=1e-4)
    assert table.replicates[1] == 0 and np.isnan(table["mean"][1])


@pytest.mark.parametrize(
    ("found", "claimed", "expected"),
    [
        (Estimate(2, 1, 3, 9), {"above": 0}, "reproduced"),
        (Estimate(2, -1, 3, 9), {"above": 0}, "inconclusive"),
        (Estimate(2, 1, 3, 9), {"below": 0}, "not reproduced"),
        (Estimate(0, -1, 1, 9), {"above": -2, "below": 2}, "reproduced"),
        (Estimate(0, -3, 3, 9), {"above": -2, "below": 2}, "inconclusive"),
        (Estimate(4, 3, 5, 9), {"above": -2, "below": 2}, "not reproduced"),
        (exact(0), {"above": 0}, "not reproduced"),
        (exact(0), {"at_most": 0}, "reproduced"),
        (exact(0), {"at_least": 1}, "not reproduced"),
        (exact(np.nan), {"above": 0}, "inconclusive"),
        (mean_interval([5]), {"above": 0}, "inconclusive"),
    ],
)
def test_the_verdict_follows_from_the_interval(found, claimed, expected):
    assert verdict(found, **claimed) == expected


def test_a_claim_that_cannot_fail_is_refused():
    with pytest.raises(ValueError, match="needs a range"):
        verdict(exact(1))
    with pytest.raises(TypeError, match="did you mean 'at_least'"):
        verdict(exact(1), above=0, at_leest=2)


@pytest.mark.filterwarnings("error")
def test_a_statistic_that_is_never_defined_has_no_interval_and_gives_no_warning():
    found = bootstrap_interval(lambda values: np.nan, np.arange(5.0), draws=10)
    assert np.isnan(found[:3]).all() and found.replicates == 5
