"""Tasks and search restarts on `dask.distributed`."""

import contextlib
import logging
import pickle
import threading
import time
import uuid
from collections.abc import Callable, Generator, Iterator
from typing import Any

from gpurw import _machine
from gpurw.backends.interface import Backend
from gpurw.errors import BackendError, GpurwError
from gpurw.planning.options import Options
from gpurw.planning.site import Site
from gpurw.running.scaled import Scaled
from gpurw.running.tasks import Task
from gpurw.running.worker import Worker

CONNECT_SECONDS = 10
WORKERS_SECONDS = 120
"""How long a cluster may have no worker at all before the run gives up."""
_TASKS_IN_FLIGHT = 3
"""For each worker."""
_MOST_AHEAD = 4096
"""Results wait to be added in order. This bounds how far they may run ahead of a task that is late."""


def _distributed() -> Any:
    try:
        import distributed
    except ImportError:
        raise BackendError(
            "a cluster needs Dask, which is not installed; run: pip install 'dask[distributed]'"
        ) from None
    return distributed


@contextlib.contextmanager
def connect(scheduler: str | None, workers: int | None, threads: int | None) -> Iterator[Any]:
    """A client of the scheduler at an address, or of `workers` new processes that listen on loopback only."""
    distributed = _distributed()
    logging.getLogger("distributed").setLevel(logging.CRITICAL)
    with contextlib.ExitStack() as stack:
        address = scheduler
        if workers:
            cluster = distributed.LocalCluster(
                n_workers=workers, threads_per_worker=threads or max(1, _machine.usable_cores() // workers),
                host="127.0.0.1", dashboard_address=None, scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
                worker_dashboard_address="127.0.0.1:0", memory_limit=0, silence_logs=logging.CRITICAL,
            )  # fmt: skip
            address = stack.enter_context(cluster)
        try:
            client = stack.enter_context(distributed.Client(address, timeout=CONNECT_SECONDS, set_as_default=False))
        except (OSError, ValueError, TypeError) as error:
            raise BackendError(
                f"cannot reach a Dask scheduler at {scheduler} within {CONNECT_SECONDS} s ({error}). Check the "
                "address, and that 'dask scheduler' runs there."
            ) from None
        yield client


@contextlib.contextmanager
def _reported() -> Iterator[None]:
    """Dask's failures as ours."""
    try:
        yield
    except GpurwError:
        raise
    except Exception as error:
        cause = str(error).splitlines()[0] if str(error) else "no reason given"
        raise BackendError(f"the Dask cluster failed ({type(error).__name__}: {cause})") from error


def _workers(client: Any) -> dict[str, Any]:
    """The workers by address, once there is one."""
    deadline = time.monotonic() + WORKERS_SECONDS
    while not (workers := client.scheduler_info(n_workers=-1)["workers"]):
        if time.monotonic() > deadline:
            raise BackendError(
                f"the Dask cluster has had no worker for {WORKERS_SECONDS} s; start one with 'dask worker'"
            )
        time.sleep(0.2)
    return workers


class Cluster(Site):
    def __init__(self, client: Any) -> None:
        self._client = client

    def free_memory(self, options: Options) -> int:
        """What the poorest worker can use."""
        with _reported():
            workers = _workers(self._client)
            free = self._client.run(Site().free_memory, options.portable(), workers=list(workers))
        if options.backend.has_own_memory:
            return min(free.values())
        hosts = [worker["host"] for worker in workers.values()]
        shares = [free[address] // hosts.count(workers[address]["host"]) for address in free]
        # Dask pauses a worker at 80% of its limit.
        limits = [int(0.75 * worker["memory_limit"]) for worker in workers.values() if worker["memory_limit"]]
        return min(shares + limits)

    def can_use(self, backend: Backend) -> bool:
        with _reported():
            _workers(self._client)
            return all(self._client.run(backend.is_usable).values())

    def run_all(self, options: Options, function: Callable[..., Any], runs: list[tuple[Any, ...]]) -> list[Any]:
        with _reported():
            futures = [self._client.submit(function, *run, pure=False) for run in runs]
            while not all(future.done() for future in futures):
                _wait_for_one(self._client, [future for future in futures if not future.done()])
            return self._client.gather(futures)


def site_of(options: Options) -> Site:
    return Site() if options.client is None else Cluster(options.client)


def _wait_for_one(client: Any, futures: list[Any]) -> None:
    try:
        with client.as_current():  # `wait` looks for a default client, and ours may not be one.
            _distributed().wait(futures, timeout=5, return_when="FIRST_COMPLETED")
    except TimeoutError:
        _workers(client)


class _Shared:
    """What a worker holds for one job. Its threads take turns, so that the memory cap holds for the whole worker."""

    def __init__(self, pickled: bytes) -> None:
        self._pickled, self._lock = pickled, threading.Lock()
        self._worker: Worker | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return _Shared, (self._pickled,)

    def __sizeof__(self) -> int:
        return len(self._pickled)

    def run(self, task: Task) -> Scaled:
        with self._lock:
            if self._worker is None:
                contraction, options, limit, members = pickle.loads(self._pickled)
                threads = options.threads or _distributed().get_worker().state.nthreads
                self._worker = Worker(contraction, options.updated({"threads": threads}), limit, members)
            return self._worker.run(task)


def _run_task(shared: _Shared, task: tuple[Any, ...]) -> tuple[Any, Any]:
    return tuple(shared.run(Task(*task)))  # type: ignore[return-value]


def run_tasks(tasks: Iterator[Task], job: tuple[Any, ...], client: Any) -> Generator[tuple[int, Scaled], None, None]:
    """Results as they arrive, with their tasks' numbers. `job` holds the arguments of `Worker`."""
    name, flying = f"gpurw-{uuid.uuid4().hex}", dict[Any, int]()
    with _reported():
        # A task, where scattered data would be lost with the last worker that holds it. Each worker fetches it once.
        shared = client.submit(_Shared, pickle.dumps(job), key=f"{name}-plan")
        window, counted = 0, -1.0
        try:
            waiting = next(tasks, None)
            while waiting or flying:
                if time.monotonic() - counted > 2:
                    window, counted = _TASKS_IN_FLIGHT * len(_workers(client)), time.monotonic()
                oldest = min(flying.values(), default=None)
                while waiting and len(flying) < window and (oldest is None or waiting.number - oldest < _MOST_AHEAD):
                    key, number = (name, waiting.number), waiting.number
                    flying[client.submit(_run_task, shared, tuple(waiting), key=key, priority=-number)] = number
                    waiting = next(tasks, None)
                _wait_for_one(client, list(flying))
                for future in [future for future in flying if future.done()]:
                    result = Scaled(*future.result())
                    yield flying.pop(future), result
        finally:
            with contextlib.suppress(Exception):  # The scheduler may be what failed.
                client.cancel([*flying, shared])
