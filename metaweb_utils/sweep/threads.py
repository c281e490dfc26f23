"""Works through a backlog on this machine."""

import ctypes
import queue
import threading
import time
from collections.abc import Callable
from contextlib import nullcontext, suppress

from metaweb_utils.sweep.blocks import Block
from metaweb_utils.sweep.chunks import Backlog
from metaweb_utils.sweep.measures import stop_requested, turn
from metaweb_utils.sweep.work import Outcome, Work, serial_blas

# Takes each finished block, or None when TICK_SECONDS pass without one.
Receiver = Callable[[Block | None], None]
TICK_SECONDS = 0.1
_ASKING_SECONDS = 0.5
_INSISTING_SECONDS = 0.9


def deliver(outcome: Outcome, receive: Receiver) -> None:
    """Pass on what a chunk finished, then raise whatever stopped it."""
    receive(outcome.block)
    if outcome.error is not None:
        raise outcome.error


def run_locally(work: Work, backlog: Backlog, workers: int, receive: Receiver) -> None:
    with serial_blas():
        if workers > 1:
            _Pool(work, backlog, workers).run(receive)
            return
        while len(jobs := backlog.take(1)):
            outcome = work.run(jobs, stop_requested.get())
            backlog.report(jobs, *outcome.pace)
            deliver(outcome, receive)


class _Pool:
    """Threads that fetch their own chunks. Unlike an executor's, they never delay an exit."""

    def __init__(self, work: Work, backlog: Backlog, workers: int) -> None:
        self._work = work
        self._backlog = backlog
        self._stop = threading.Event()
        self._turn = threading.RLock() if work.offers("in_turns") else None
        self._outcomes: queue.SimpleQueue[Outcome | BaseException | None] = queue.SimpleQueue()
        self._threads = [
            threading.Thread(target=self._serve, name=f"metaweb-sweep-{i}", daemon=True)
            for i in range(workers)
        ]

    def run(self, receive: Receiver) -> None:
        try:
            for thread in self._threads:
                thread.start()
            for _ in self._threads:
                self._receive_until_a_thread_ends(receive)
        except BaseException:
            self._halt(receive)
            raise
        for thread in self._threads:
            thread.join()

    def _receive_until_a_thread_ends(self, receive: Receiver) -> None:
        while True:
            try:
                message = self._outcomes.get(timeout=TICK_SECONDS)
            except queue.Empty:
                receive(None)
                continue
            if message is None:
                return
            if isinstance(message, BaseException):
                raise message
            deliver(message, receive)

    def _serve(self) -> None:
        turn.set(self._turn)
        try:
            while not self._stop.is_set() and len(jobs := self._backlog.take(len(self._threads))):
                with self._turn or nullcontext():
                    outcome = self._work.run(jobs, self._stop.is_set)
                self._backlog.report(jobs, *outcome.pace)
                self._outcomes.put(outcome)
                if outcome.error is not None:
                    return
                # Results must not pile up behind a slow disk.
                while self._outcomes.qsize() > len(self._threads) and not self._stop.wait(0.01):
                    pass
            self._outcomes.put(None)
        except BaseException as error:
            self._outcomes.put(error)

    def _halt(self, receive: Receiver) -> None:
        """Ask the threads to stop, then interrupt those whose measure does not look."""
        self._stop.set()
        self._wind_down(_ASKING_SECONDS, receive)
        for thread in self._threads:
            if thread.is_alive() and thread.ident is not None:
                ctypes.pythonapi.PyThreadState_SetAsyncExc(
                    ctypes.c_ulong(thread.ident), ctypes.py_object(KeyboardInterrupt)
                )
        self._wind_down(_INSISTING_SECONDS, receive)

    def _wind_down(self, seconds: float, receive: Receiver) -> None:
        """Keep what the threads still finish, until they have ended or the time is up."""
        deadline = time.monotonic() + seconds
        while True:
            over = time.monotonic() > deadline or not any(t.is_alive() for t in self._threads)
            while not self._outcomes.empty():
                if isinstance(outcome := self._outcomes.get(), Outcome):
                    with suppress(Exception):  # the first error is the one to report
                        receive(outcome.block)
            if over:
                return
            with suppress(Exception):
                receive(None)
            time.sleep(0.01)
