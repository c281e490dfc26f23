"""Bad input, and measures that go wrong."""

import itertools
import sys

import numpy as np
import pytest

import metaweb_utils as mw
from metaweb_utils.sweep.measures import batched, sized
from sweep.toy import Params, replicate_of, scaled


@pytest.mark.parametrize(
    "options, message",
    [
        ({"over": {"rat": [1]}}, "unknown parameter 'rat'; did you mean 'rate'"),
        ({"over": {"rate": [1, -1]}}, "rate must be a finite number, at least 0, not -1"),
        ({"over": {"size": [1], "rate": {"a": 1, "b": np.nan}}}, "rate must be a finite"),
        ({"over": {"size": [1.5]}}, "size must be a whole number"),
        ({"over": {"rate": ["1"]}}, "rate must be a finite number"),
        ({"over": {"rate": 1}}, "must be a list"),
        ({"over": {"rate": "[1, 2]"}}, "must be a list"),
        ({"over": {"rate": []}}, "at least one value"),
        ({"over": {"rate": [1, 1.0]}}, "1.0 more than once"),
        ({"over": {"pair": [(1, 2)]}}, "give it as a mapping"),
        ({"over": ["rate"]}, "over must map"),
        ({"replicates": 0}, "replicates must be a whole number, at least 1"),
        ({"replicates": 2.0}, "replicates must be"),
        ({"seed": -1}, "seed must be"),
        ({"seed": None}, "seed must be"),
        ({"workers": 0}, "workers must be"),
        ({"workers": True}, "workers must be"),
        ({"store": True}, "store must be the path"),
        ({"scheduler": 8786}, "scheduler must be a Dask client or an address"),
        ({"replicates": 10**13}, "too large: it needs about 200.0 TB"),
        ({"over": {"size": range(10**12)}}, "too large: it needs about 20.0 TB"),
        ({"over": {"size": range(4000), "rate": range(4000)}}, "limit is 10,000,000 points"),
    ],
)
def test_bad_input_is_refused_before_any_run(options, message):
    with pytest.raises(ValueError, match=message) as caught:
        mw.sweep(lambda params, rng: pytest.fail("it ran"), Params(), **options)
    assert "\n" not in str(caught.value)


def test_the_first_two_arguments_are_checked():
    with pytest.raises(ValueError, match="measure must be a function"):
        mw.sweep(Params(), scaled)
    with pytest.raises(ValueError, match="params must be a model's Params"):
        mw.sweep(scaled, Params)


def test_an_axis_may_be_any_iterable():
    result = mw.sweep(scaled, Params(), over={"rate": itertools.repeat(2, 1)})
    again = mw.sweep(scaled, Params(), over={"rate": result.rate})
    assert result.rate.values.tolist() == again.rate.values.tolist() == [2]


def test_a_model_too_large_is_refused_with_its_size():
    measure = sized(lambda params: 8 * params.size**2)(lambda p, r: pytest.fail("it ran"))
    with pytest.raises(ValueError, match="one run of .* needs about 800.0 TB"):
        mw.sweep(measure, Params(), over={"size": [1, 10**7]})


def test_a_result_too_large_is_refused_after_one_run():
    def measure(params, rng):
        return {"series": ("time", np.zeros(10**5))}

    with pytest.raises(ValueError, match="result of 10,000,000 runs .* about 8.0 TB"):
        mw.sweep(measure, Params(), replicates=10**7, workers=1)


def fragile(params, rng):
    return {"value": 1 / (replicate_of(rng) != 13 or params.rate - 2)}


@pytest.mark.parametrize("workers", [1, 2])
@pytest.mark.parametrize("in_batches", [False, True])
def test_an_error_names_its_point_and_replicate(workers, in_batches):
    def measure(params, rng):
        return fragile(params, rng)

    if in_batches:
        batched(lambda params, rngs: list(map(fragile, params, rngs)))(measure)
    over = {"rate": [1, 2, 3], "pair": {"near": (0, 1)}}
    cause = "division by zero" if sys.version_info >= (3, 14) else "float division by zero"
    message = f"measure failed at rate=2.0, pair='near', replicate=13: {cause}"
    with pytest.raises(ZeroDivisionError, match=message) as caught:
        mw.sweep(measure, Params(), over=over, replicates=40, workers=workers)
    assert isinstance(caught.value.__cause__, ZeroDivisionError)


def test_an_error_type_that_cannot_carry_a_message_is_named():
    with pytest.raises(ValueError, match="replicate=0: UnicodeDecodeError"):
        mw.sweep(lambda params, rng: b"\xff".decode(), Params())


def test_a_short_batch_is_an_error():
    measure = batched(lambda params, rngs: [])(lambda params, rng: {})
    with pytest.raises(ValueError, match="a batch of 3 runs gave 0 results"):
        mw.sweep(measure, Params(), replicates=3, workers=1)


@pytest.mark.parametrize(
    "results, message",
    [
        ([0.5], "must return a dict, not float"),
        ([{"x": np.zeros(3)}], "'x' has shape .* return a DataArray or"),
        ([{"x": object()}], "'x' must hold numbers"),
        ([{"x": ("k", [1, 2], {"k": [1, 1]})}], "2 distinct numbers or names along 'k'"),
        ([{"status": False}], "status must be 'ok' or"),
        ([{"rate": 1}], "'rate' names two things"),
        ([{"x": ("replicate", [1])}], "'replicate' names two things"),
        ([{"x": "a"}, {"x": 1}], "'x' is text in some runs"),
        ([{"x": ("k", [1])}, {"x": 1}], "'x' has dimensions"),
        ([{"x": ("k", [1])}, {"x": ("k", [1], {"k": ["a"]})}], "'k' is labelled by text"),
    ],
)
def test_a_malformed_result_is_explained(results, message):
    def measure(params, rng):
        return results[replicate_of(rng)]

    with pytest.raises(ValueError, match=message):
        mw.sweep(measure, Params(), over={"rate": [1]}, replicates=len(results))
