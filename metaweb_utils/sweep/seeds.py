"""Random streams that depend on the seed and the replicate's number, and on nothing else."""

from numbers import Integral
from typing import Literal, get_args

import numpy as np

Seed = int | np.random.Generator
Purpose = Literal["web", "rates", "start", "events"]


class _ReplicateSeed(np.random.SeedSequence):
    """Marks a generator as naming one replicate, so that it can be replayed."""


def replicate_rng(seed: Seed, replicate: int = 0) -> np.random.Generator:
    """The generator that a sweep gives to a measure for this replicate.

    A sweep's own generator comes back as it is, so it replays its replicate however often it is
    used. Any other generator is advanced, and names a new replicate at each call.
    """
    if isinstance(seed, np.random.Generator):
        if replicate != 0:
            raise ValueError("replicate needs a whole number as the seed, not a generator")
        if isinstance(seed.bit_generator.seed_seq, _ReplicateSeed):
            return seed
        seed = int(seed.integers(2**63))
    for name, value in (("seed", seed), ("replicate", replicate)):
        if isinstance(value, bool) or not isinstance(value, Integral) or value < 0:
            raise ValueError(f"{name} must be a whole number, at least 0, not {value!r}")
    return np.random.default_rng(_ReplicateSeed(int(seed), spawn_key=(int(replicate),)))


def stream(rng: np.random.Generator, purpose: Purpose) -> np.random.Generator:
    """A fresh child of a `replicate_rng`, the same at every call, for one kind of draw."""
    parent = replicate_rng(rng).bit_generator.seed_seq
    assert isinstance(parent, _ReplicateSeed)
    # Two extra keys keep these apart from the children of a user's own rng.spawn().
    key = (*parent.spawn_key, 2**31, get_args(Purpose).index(purpose))
    return np.random.default_rng(np.random.SeedSequence(parent.entropy, spawn_key=key))
