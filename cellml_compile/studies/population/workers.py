"""Runs batches of cells on this machine's threads, or on a Dask cluster."""

from __future__ import annotations

import pickle
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager, suppress
from functools import lru_cache, partial
from itertools import islice
from queue import Empty, SimpleQueue
from typing import Any, Protocol
from weakref import WeakSet

from cellml_compile import __version__
from cellml_compile.errors import Error, UsageError
from cellml_compile.runtime.arrays import Array
from cellml_compile.studies.population.batch import run_batch
from cellml_compile.studies.population.experiment import Experiment, Tick

_POLL_SECONDS = 0.2
_CONNECT_SECONDS = 10
_BUILDING = threading.Lock()


class Workers(Protocol):
    capacity: int
    """How many batches to hand over before any has come back."""

    def submit(self, number: int, cells: Array) -> Any:
        """A future of a batch's results."""

    def under_way(self) -> float:
        """The cells' worth of work that is done in batches that are not finished."""


def results(workers: Workers, batches: Iterable[Array]) -> Iterator[tuple[int, Array] | None]:
    """Each batch's number and results as it ends, and None now and then while none does."""
    ended: SimpleQueue[int] = SimpleQueue()
    running: dict[int, Any] = {}
    waiting = enumerate(batches)
    while True:
        for number, cells in islice(waiting, workers.capacity - len(running)):
            running[number] = workers.submit(number, cells)
            running[number].add_done_callback(lambda _, number=number: ended.put(number))
        if not running:
            return
        try:
            number = ended.get(timeout=_POLL_SECONDS)
        except Empty:
            yield None
        else:
            yield number, running.pop(number).result()


class _Abandoned(Exception):
    """Ends a batch whose results nobody waits for."""


class _Threads:
    def __init__(self, experiment: Experiment, count: int) -> None:
        self.capacity, self._experiment = 2 * count, experiment
        self._pool, self._closed = ThreadPoolExecutor(count, "population"), False
        self._done: dict[int, float] = {}

    def submit(self, number: int, cells: Array) -> Any:
        return self._pool.submit(self._run, number, cells)

    def under_way(self) -> float:
        return sum(self._done.copy().values())

    def _run(self, number: int, cells: Array) -> Array:
        def tick(share: float) -> None:
            if self._closed:
                raise _Abandoned
            self._done[number] = share * len(cells)

        try:
            return run_batch(self._experiment, cells, tick)
        finally:
            self._done.pop(number, None)

    def close(self) -> None:
        self._closed = True
        self._pool.shutdown(cancel_futures=True)


@contextmanager
def threads(experiment: Experiment, count: int) -> Iterator[Workers]:
    pool = _Threads(experiment, count)
    try:
        yield pool
    finally:
        pool.close()


class _Cluster:
    capacity = 4096

    def __init__(self, experiment: Experiment, client: Any) -> None:
        self._client, self._submit = client, partial(client.submit, pure=False)
        self._futures: WeakSet[Any] = WeakSet()
        # The result of a task, unlike scattered data, is made again if the workers that hold it die.
        self._job = self._submit(bytes, pickle.dumps(experiment))

    def submit(self, number: int, cells: Array) -> Any:
        future = self._submit(_run_remotely, __version__, self._job, cells, priority=-number)
        self._futures.add(future)
        return future

    def under_way(self) -> float:
        return 0.0

    def close(self) -> None:
        """Take back what is left. A client that stays open would have it all computed."""
        if self._client.status == "running":
            with suppress(Exception):  # What ended the run matters more.
                left = [self._job, *self._futures]
                self._client.cancel(left)


@lru_cache(maxsize=4)
def _unpacked(job: bytes) -> Experiment:
    experiment: Experiment = pickle.loads(job)
    experiment.stimulus_columns()  # Builds the library.
    return experiment


def _run_remotely(version: str, job: bytes, cells: Array) -> Array:
    """The job holds the model itself, so a worker needs none of the client's files."""
    if version != __version__:
        raise Error(
            f"a worker has cellml-compile {__version__}, and the client {version}. Install one release."
        )
    with _BUILDING:
        experiment = _unpacked(job)
    return run_batch(experiment, cells, _watch_for_cancellation())


def _watch_for_cancellation() -> Tick:
    """Dask cannot stop a task that has begun, so the task looks whether it is still wanted."""
    import distributed

    worker = distributed.get_worker()
    task = worker.state.tasks.get(worker.get_current_task())

    def tick(_: float) -> None:
        if task is not None and task.state == "cancelled":
            raise _Abandoned

    return tick


@contextmanager
def cluster(experiment: Experiment, scheduler: object, note: Callable[[str], None]) -> Iterator[Workers]:
    """`scheduler` is an address, or a `Client` that stays open."""
    try:
        import distributed
    except ImportError:
        raise UsageError('a scheduler needs Dask. Install it: pip install "dask[distributed]"') from None

    with ExitStack() as stack:
        if isinstance(scheduler, distributed.Client):
            client = scheduler
        elif isinstance(scheduler, str) and scheduler.strip():
            client = _connected(distributed, scheduler)
            stack.callback(client.close)
        else:
            raise UsageError(f"a scheduler is an address or a distributed.Client, not {scheduler!r:.60}")
        address = client.scheduler.address
        if not client.nthreads():
            note(f"note: the scheduler at {address} has no workers yet. The run starts when one joins.")
        try:
            with closing(_Cluster(experiment, client)) as hands:
                yield hands
        except distributed.KilledWorker as error:
            raise Error(
                f"{error.allowed_failures + 1} workers in a row died on the same cells. See their logs."
            ) from None
        except Exception as error:  # In some releases of Dask, a closed client raises a bare Exception.
            is_cut_off = isinstance(error, CancelledError | distributed.comm.CommClosedError)
            if not is_cut_off and (client.status == "running" or isinstance(error, Error)):
                raise
            raise Error(f"the scheduler at {address} has gone, or has cancelled the run") from None


def _connected(distributed: Any, address: str) -> Any:
    try:
        distributed.comm.get_address_host_port(address)  # A Client that fails on this never closes.
        return distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except OSError:
        raise Error(f"no Dask scheduler answers at {address}") from None
    except (ValueError, TypeError, NotImplementedError) as error:
        raise UsageError(
            f"{address!r:.80} is no address of a scheduler, such as tcp://HOST:8786: {error}"
        ) from None
