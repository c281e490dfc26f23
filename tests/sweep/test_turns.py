"""Threads take turns at a batch, and overlap only in its kernels."""

import threading
import time

import pytest

import metaweb_utils as mw
from metaweb_utils.params import BaseParams
from metaweb_utils.sweep.measures import batched, off_turn


def in_turns(batch):
    return batched(batch, least=1, in_turns=True)(lambda params, rng: batch([params], [rng])[0])


def test_threads_meet_off_turn_and_nowhere_else():
    alone, meeting = threading.Lock(), threading.Barrier(2, timeout=30)

    def had_company():
        if not alone.acquire(blocking=False):
            return True
        time.sleep(0.05)
        alone.release()
        return False

    def batch(params, rngs):
        before = had_company()
        with off_turn(), off_turn():
            meeting.wait()
        return [{"company": before or had_company()}]

    assert not mw.sweep(in_turns(batch), BaseParams(), replicates=2, workers=2).company.any()


@pytest.mark.parametrize("workers", [1, 2])
def test_an_error_off_turn_is_reported_as_itself(workers):
    def batch(params, rngs):
        with off_turn():
            raise ValueError("no such web")

    with pytest.raises(ValueError, match=r"replicate=\d+: no such web"):
        mw.sweep(in_turns(batch), BaseParams(), replicates=8, workers=workers)
