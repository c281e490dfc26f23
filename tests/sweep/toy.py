"""A toy model for the sweep's tests, and its results worked out without the sweep."""

import os
import time

import numpy as np

from metaweb_utils.networks.foodweb import FoodWeb
from metaweb_utils.params import BaseParams, parameter


class Params(BaseParams):
    rate: float = parameter(1.0, "a factor", source="chosen", ge=0)
    size: int = parameter(2, "a length", source="chosen", ge=0)
    pair: tuple[float, float] = parameter((1.0, 2.0), "two numbers", source="chosen")
    web: FoodWeb | None = parameter(None, "a web", source="chosen")


def replicate_of(rng):
    return rng.bit_generator.seed_seq.spawn_key[0]


def draws(seed, replicates):
    """The first number of each replicate's stream."""
    children = np.random.SeedSequence(seed).spawn(replicates)
    return np.array([np.random.default_rng(child).random() for child in children])


def scaled(params, rng):
    return {"value": params.rate * rng.random()}


def varied(params, rng):
    """Every kind of result, with levels that differ between runs."""
    draw = rng.random()
    levels = np.arange(1 + int(3 * draw), params.size + 4)[::-1]
    return {
        "value": params.rate * draw,
        "count": params.size,
        "high": draw > 0.5,
        "word": "high" if draw > 0.5 else "low",
        "by_level": ("level", levels * draw, {"level": levels}),
    }


def logged(params, rng):
    """Takes PAUSE seconds, and notes each finished run in the file LOG."""
    time.sleep(float(os.environ.get("PAUSE", 0)))
    with open(os.environ["LOG"], "a") as log:
        log.write(f"{time.time()}\n")
    return scaled(params, rng)


def logged_times(log):
    return [float(line) for line in log.read_text().split()] if log.exists() else []


def wait_until(condition, patience=120):
    deadline = time.monotonic() + patience
    while not condition():
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.01)
