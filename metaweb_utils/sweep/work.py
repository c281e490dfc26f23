"""Runs a sweep's jobs in threads or on a Dask cluster, in chunks of a fraction of a second."""

import ctypes
import math
import pickle
import queue
import sys
import threading
import time
import traceback
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from functools import cache, lru_cache, partial
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import ThreadpoolController

from metaweb_utils.params import versions, whole_number
from metaweb_utils.sweep import limits
from metaweb_utils.sweep.fingerprint import Fingerprint, source_digests
from metaweb_utils.sweep.grid import Grid, for_one_run
from metaweb_utils.sweep.measures import check_interrupt, stop_requested, turn
from metaweb_utils.sweep.results import Columns, Packer, Part, finished, nbytes
from metaweb_utils.sweep.seeds import replicate_rng

Receiver = Callable[[list[Part]], None]  # takes each chunk's results, and none at each idle tick
Runner = Callable[["Work", np.ndarray, Receiver], None]
MAX_WORKERS = 4096
CONNECT_SECONDS = 10
CHUNK_SECONDS = 0.4
CHUNK_BYTES = 2e6  # of results, so that those in transit take little memory
_GROWTH = 4  # the most by which a chunk exceeds the one before
_MOST = 4096  # jobs in a chunk
_MOST_BATCHED = 512  # a batch cannot stop half-way, so a misjudged one must stay short
_BATCH_BYTES = 256e6
_CHUNKS_PER_WORKER = 2  # one running and one waiting, so that none idles on the network or disk
_TICK_SECONDS, _ASKING_SECONDS, _INSISTING_SECONDS = 0.1, 0.5, 0.9
_INLINE_BYTES = 100_000  # a larger sweep is sent to a cluster once, rather than with each chunk
_blas_lock = threading.Lock()
_blas_limits: list[Any] = []


class Outcome(NamedTuple):
    """A chunk's jobs, the results of those that it reached, and what stopped it."""

    jobs: np.ndarray
    parts: list[Part]
    seconds: float
    error: BaseException | None


class Work:
    """All that a worker needs to know of a sweep, checked."""

    def __init__(self, measure: Any, params: Any, over: Any, replicates: Any, seed: Any) -> None:
        if not callable(measure):
            raise ValueError(f"measure must be a function of (params, rng), not {measure!r:.80}")
        self.measure, self.seed = measure, whole_number("seed", seed, least=0)
        self.grid = Grid(params, over, replicates)
        inner = getattr(measure, "func", measure)  # of a functools.partial
        self.name: str = getattr(inner, "__name__", type(inner).__name__)

    def offers(self, option: str) -> Any:
        """What `batched` recorded for this measure, or None if it has no batched form."""
        # functools.wraps copies attributes, and the inner batch would bypass the wrapper.
        inherited = getattr(getattr(self.measure, "__wrapped__", None), "batch", None)
        own = getattr(self.measure, "batch", None) not in (None, inherited)
        return getattr(self.measure, option, None) if own else None

    def attributes(self) -> dict[str, Any]:
        """What was run, in text and 64-bit integers, which NetCDF can hold."""
        seed = self.seed if self.seed < 2**63 else str(self.seed)
        own = self.offers("attributes")
        attrs = {"measure": self.name, **self.grid.attributes(), "seed": seed, **versions()}
        return attrs | own(self.grid.params) if own else attrs

    def run(self, jobs: np.ndarray, stopping: Callable[[], bool]) -> Outcome:
        """Never raises, so that the runs before an error or an interrupt are kept."""
        packer, batch, error = Packer(), None, None
        start, token = time.perf_counter(), stop_requested.set(stopping)
        try:
            if self.offers("batch"):
                batch = self._run_together(jobs, packer)
            else:
                self._run_singly(jobs, packer, until=start + 2 * CHUNK_SECONDS)
        except BaseException as raised:
            error = KeyboardInterrupt() if _is_interrupt(raised) else raised
        stop_requested.reset(token)
        parts = list((batch or packer).parts(jobs))
        return Outcome(jobs, parts, time.perf_counter() - start, error)

    def _run_singly(self, jobs: np.ndarray, packer: Packer, until: float) -> None:
        for job in jobs.tolist():
            check_interrupt()
            replicate, point = divmod(job, self.grid.size)
            try:
                params = for_one_run(self.grid[point])
                packer.add(self.measure(params, replicate_rng(self.seed, replicate)))
            except Exception as error:
                raise self._located(error, self.grid.describe(job)) from error
            if time.perf_counter() > until:
                return

    def _run_together(self, jobs: np.ndarray, packer: Packer) -> Columns | Packer:
        # A generator is slow to make, beside a run that takes a tenth of a millisecond.
        make = cache(replicate_rng) if self.offers("streams_only") else replicate_rng
        params = [for_one_run(self.grid[point]) for point in (jobs % self.grid.size).tolist()]
        rngs = [make(self.seed, replicate) for replicate in (jobs // self.grid.size).tolist()]
        try:
            results = self.offers("batch")(params, rngs)
            results = results if isinstance(results, Columns) else Packer(results)
            if len(results.status) != len(jobs):
                raise ValueError(f"a batch of {len(jobs)} runs gave {len(results.status)} results")
            return results
        except Exception as error:
            if _is_interrupt(error):
                raise
            self._run_singly(jobs, packer, np.inf)  # one at a time, the guilty run names itself
            place = f"{self.grid.describe(jobs[0])} or later in its batch, though not when alone"
            raise self._located(error, place) from error

    def _located(self, error: Exception, place: str) -> Exception:
        """An error that names the run, of the original type where that can carry a message."""
        message = f"{self.name} failed at {place}: "
        with suppress(Exception):
            if self.name in str(located := type(error)(message + str(error))):
                return located
        kind = ValueError if isinstance(error, ValueError) else RuntimeError
        return kind(f"{message}{type(error).__name__}: {error}")


def _is_interrupt(error: BaseException | None) -> bool:
    # Ctrl-C inside a numba call can surface as the cause of a SystemError.
    while error is not None and not isinstance(error, KeyboardInterrupt):
        error = error.__cause__
    return error is not None


@contextmanager
def runner(work: Work, workers: int | None, scheduler: Any) -> Iterator[Runner]:
    """A function that does jobs, with no more of them at once than the memory allows."""
    workers = limits.allowed_cores() if workers is None else workers
    workers = whole_number("workers", workers, least=1, most=MAX_WORKERS)
    # Looking at every grid point also validates them all.
    run_bytes = max(map(getattr(work.measure, "memory", lambda params: 0), work.grid))
    with nullcontext() if scheduler is None else _connected(scheduler) as client:
        remote = client.scheduler_info(n_workers=-1)["workers"].values() if client else ()
        largest = max((worker["memory_limit"] or 0 for worker in remote), default=0)
        memory = largest or limits.allowed_memory()
        limits.check_fits(run_bytes, f"one run of {work.name}", memory)
        room = max(1, int(memory / 2 / max(run_bytes, 1)))  # how many runs fit at once
        threads = 1 if client else min(workers, room)
        least, most = 1, _MOST
        if work.offers("batch"):
            wanted = work.offers("least_batch") or 8
            least = min(wanted(work.grid[0]) if callable(wanted) else wanted, room // threads) or 1
            held = 1 if work.offers("in_parts") else max(run_bytes, 1)
            most = min(_MOST_BATCHED, int(_BATCH_BYTES / held))
        carry_out = partial(_run_on_cluster, client) if client else partial(_run_locally, threads)

        def run(work: Work, jobs: np.ndarray, receive: Receiver) -> None:
            carry_out(work, Backlog(jobs, work.grid.size, least, most, receive))

        yield run


class Backlog:
    """Hands out jobs in order, as many at a time as the measured pace suggests."""

    def __init__(self, jobs: np.ndarray, points: int, least: int, most: int, receive: Any) -> None:
        self.jobs, self._points, self.receive = jobs, points, receive
        self._size, self._least, self._most = least, least, most  # jobs in a chunk

    def take(self, workers: int) -> np.ndarray:
        """The next chunk, which is empty if nothing is waiting."""
        # Chunks shrink towards the end, so that the workers finish together.
        fair = math.ceil(len(self.jobs) / workers)
        size = min(self._size, fair, fair if workers == 1 else max(self._least, fair // 2))
        if size < len(self.jobs):
            # End on a whole replicate, whose grid points may share work.
            cut = (self.jobs[size - 1] + 1) // self._points * self._points
            whole = int(np.count_nonzero(self.jobs[:size] < cut))
            size = whole if whole >= max(self._least, size // 2) else size
        chunk, self.jobs = self.jobs[:size], self.jobs[size:]
        return chunk

    def deliver(self, outcome: Outcome) -> None:
        """Pass on a chunk's results, learn the pace, and take back the jobs it did not reach."""
        jobs, parts, seconds, error = outcome
        self.receive(parts)
        if error is not None:
            raise error
        done = finished(parts)
        fitting = int(done / max(seconds / CHUNK_SECONDS, nbytes(parts) / CHUNK_BYTES, 1e-6))
        self._size = max(self._least, min(fitting, _GROWTH * len(jobs), self._most))
        if done < len(jobs):
            self.jobs = np.concatenate([jobs[done:], self.jobs])

    def share_out(self, workers: Callable[[], int], submit: Any, collect: Any) -> None:
        """Keep the workers busy. `submit` and `collect` are like a queue's `put` and `get`."""
        running = 0
        while running or len(self.jobs):
            while running < _CHUNKS_PER_WORKER * (count := workers()) and len(self.jobs):
                submit(self.take(count))
                running += 1
            try:
                outcome = collect(timeout=_TICK_SECONDS)
            except queue.Empty:
                self.receive([])
            else:
                running -= 1
                self.deliver(outcome)


@cache
def _thread_pools() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (it brings a second BLAS, which numba uses too)

    return ThreadpoolController()


@contextmanager
def _serial_blas() -> Iterator[None]:
    """Hold BLAS to one thread while any sweep runs: faster, and the same bits on any machine."""
    with _blas_lock:
        _blas_limits.append(_thread_pools().limit(limits=1, user_api="blas"))
    try:
        yield
    finally:
        with _blas_lock:  # whichever sweep ends last undoes the first limit
            _blas_limits.pop().restore_original_limits()


@_serial_blas()
def _run_locally(workers: int, work: Work, backlog: Backlog) -> None:
    """Work in the calling thread, or in threads that, unlike an executor's, never delay an exit."""
    if workers == 1:
        while len(backlog.jobs):
            backlog.deliver(work.run(backlog.take(1), stop_requested.get()))
        return
    waiting: queue.SimpleQueue[Any] = queue.SimpleQueue()
    ended: queue.SimpleQueue[Outcome] = queue.SimpleQueue()
    stop, lock = threading.Event(), threading.RLock() if work.offers("in_turns") else None

    def serve() -> None:
        turn.set(lock)
        try:
            while (jobs := waiting.get()) is not None and not stop.is_set():
                with lock or nullcontext():
                    ended.put(work.run(jobs, stop.is_set))
        except BaseException as error:
            ended.put(Outcome(np.arange(0), [], 0, error))

    threads = [threading.Thread(None, serve, "metaweb-sweep", daemon=True) for _ in range(workers)]
    try:
        for thread in threads:
            thread.start()
        backlog.share_out(lambda: workers, waiting.put, ended.get)
    finally:
        # Ask the threads to stop, then interrupt those whose measure does not look.
        stop.set()
        for _ in threads:
            waiting.put(None)
        for thread in _wind_down(threads, _ASKING_SECONDS, ended, backlog.receive):
            ctypes.pythonapi.PyThreadState_SetAsyncExc(
                ctypes.c_ulong(thread.ident), ctypes.py_object(KeyboardInterrupt)
            )
        _wind_down(threads, _INSISTING_SECONDS, ended, backlog.receive)


def _wind_down(threads: list[Any], seconds: float, ended: Any, receive: Receiver) -> list[Any]:
    """Keep what the threads still finish in this time, and return those that have not ended."""
    deadline = time.monotonic() + seconds
    while True:
        alive = [thread for thread in threads if thread.is_alive()]
        with suppress(Exception):  # the first error is the one to report
            receive([part for _ in range(ended.qsize()) for part in ended.get().parts])
        if not alive or time.monotonic() > deadline:
            return alive
        alive[0].join(0.01)


def _connected(scheduler: Any) -> Any:
    """A client for a scheduler's address or a cluster; the caller's own client is left open."""
    try:
        from distributed import Client
    except ImportError:
        raise ImportError("scheduler needs Dask: pip install 'metaweb[cluster]'") from None
    if isinstance(scheduler, Client):
        if scheduler.status != "running":
            raise ValueError(f"scheduler is a Dask client that is {scheduler.status}")
        return nullcontext(scheduler)
    address = getattr(scheduler, "scheduler_address", scheduler)
    if not isinstance(address, str) or ":" not in address:
        raise ValueError(
            "scheduler must be a Dask client or an address such as 'tcp://127.0.0.1:8786', "
            f"not {scheduler!r:.80}"
        )
    try:
        return Client(scheduler, timeout=CONNECT_SECONDS, set_as_default=False)
    except OSError:
        raise ConnectionError(f"no Dask scheduler answers at {address}") from None
    except ValueError as error:
        raise ValueError(f"scheduler cannot be {address!r}: {error}") from None


def _run_on_cluster(client: Any, work: Work, backlog: Backlog) -> None:
    """Dask's workers need this package, but no shared disk."""
    from distributed import KilledWorker

    parcel: Any = _pack(work)
    if len(parcel) > _INLINE_BYTES:
        # Unlike scattered data, a task's result is made again if its worker dies.
        parcel = client.submit(bytes, parcel, pure=False)
    running: dict[Any, np.ndarray] = {}
    ended: queue.SimpleQueue[Any] = queue.SimpleQueue()

    @lru_cache(maxsize=1)  # workers may come and go, so count them once a second
    def threads(second: int) -> int:
        if client.status != "running":
            raise ConnectionError("the connection to the Dask scheduler was lost")
        return max(1, sum(client.nthreads().values()))

    def submit(jobs: np.ndarray) -> None:
        future = client.submit(_run_chunk, parcel, jobs, pure=False)
        running[future] = jobs
        future.add_done_callback(ended.put)

    def collect(timeout: float) -> Outcome:
        future = ended.get(timeout=timeout)
        jobs = running.pop(future)
        try:
            return pickle.loads(future.result())
        except KilledWorker:
            place = f"{work.grid.describe(jobs[0])} or later in its chunk"
            raise RuntimeError(f"Dask workers keep dying in {work.name}, at {place}") from None
        except CancelledError as error:
            raise ConnectionError("the Dask scheduler was lost, or cancelled the sweep") from error
        finally:
            future.release()

    try:
        backlog.share_out(lambda: threads(int(time.monotonic())), submit, collect)
    finally:
        for future in running:
            future.release()


def _pack(work: Work) -> bytes:
    """The user's own modules travel by value, as a notebook's functions always do."""
    import cloudpickle

    fingerprint = Fingerprint(work.measure, type(work.grid.params), *work.grid.functions())
    with ExitStack() as registered:
        for name in fingerprint.user_modules - cloudpickle.list_registry_pickle_by_value():
            if module := sys.modules.get(name):
                cloudpickle.register_pickle_by_value(module)
                registered.callback(cloudpickle.unregister_pickle_by_value, module)
        try:
            return pickle.dumps((fingerprint.sources, cloudpickle.dumps(work)))
        except (TypeError, pickle.PicklingError) as error:
            raise ValueError(f"{work.name} cannot be sent to the cluster: {error}") from None


@lru_cache(maxsize=4)
def _unpack(parcel: bytes) -> Work:
    sources, work = pickle.loads(parcel)
    here = source_digests(sources)
    if differing := [name for name in sources if sources[name] != here[name]]:
        raise RuntimeError(
            f"a Dask worker has another version of {differing[0]}; "
            "install the same metaweb everywhere, and restart the workers and this process"
        )
    return pickle.loads(work)


def _run_chunk(parcel: bytes, jobs: np.ndarray) -> bytes:
    import cloudpickle
    from distributed import get_worker

    worker = get_worker()
    task = worker.state.tasks[worker.get_current_task()]
    with _serial_blas():
        outcome = _unpack(parcel).run(jobs, lambda: task.state == "cancelled")
    if (error := outcome.error) is not None:
        # The cause may not survive pickling, but its traceback does as text.
        error.add_note("On the worker:\n" + "".join(traceback.format_exception(error)))
        error.__cause__ = error.__context__ = error.__traceback__ = None
    return cloudpickle.dumps(outcome)
