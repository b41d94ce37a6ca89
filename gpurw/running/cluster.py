"""Tasks and search restarts on `dask.distributed`."""

import contextlib
import pickle
import threading
import time
import uuid
from collections import Counter
from collections.abc import Callable, Generator, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

from gpurw._machine import require_dask
from gpurw.backends.scaled import Scaled
from gpurw.errors import BackendError, GpurwError
from gpurw.planning.options import Options
from gpurw.planning.site import Site
from gpurw.running.tasks import Task
from gpurw.running.worker import Worker

WORKERS_SECONDS = 120
"""How long a cluster may have no worker at all before the run gives up."""
_TASKS_IN_FLIGHT = 3
"""For each worker."""
_SECONDS_BETWEEN_CHECKS = 5
_MOST_AHEAD = 4096
"""Results wait to be added in order. This bounds how far they may run ahead of a task that is late."""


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


class _Share(NamedTuple):
    device: int | None = None
    workers: int = 1  # that use it


def _device_shares(client: Any, workers: dict[str, Any], options: Options) -> dict[Any, _Share]:
    """By worker's name, which a restart keeps. Each takes the least busy device, and of those the first that it lists.

    So workers that were each given a device, as dask-cuda's are, keep their own.
    """
    choices = client.run(options.backend.device_choices, options.device, workers=list(workers))
    if not any(choices.values()):  # The tables are in the hosts' memory.
        return {}
    load, taken = Counter[tuple[str, str]](), {}
    for address in sorted(choices, key=lambda address: str(workers[address]["name"])):
        host = workers[address]["host"]
        number, name = min(choices[address], key=lambda choice: load[host, choice[1]])
        load[host, name] += 1
        taken[workers[address]["name"]] = number, (host, name)
    return {worker: _Share(number, load[device]) for worker, (number, device) in taken.items()}


def _own_share(options: Options, shares: dict[Any, _Share], worker: Any) -> tuple[Options, int]:
    """A worker that has joined since takes its current device."""
    share = _Share(*shares.get(worker.name, ()))
    return options.updated({"device": share.device}), share.workers


def _free_memory(options: Options, shares: dict[Any, _Share], dask_worker: Any) -> int:
    options, workers = _own_share(options, shares, dask_worker)
    return Site().free_memory(options) // workers


@dataclass(frozen=True)
class Cluster(Site):
    _client: Any

    def free_memory(self, options: Options) -> int:
        """What the poorest worker can use."""
        with _reported():
            workers = _workers(self._client)
            shares = _device_shares(self._client, workers, options)
            free = self._client.run(_free_memory, options.portable(), shares, workers=list(workers))
        if shares:
            return min(free.values())
        hosts = [worker["host"] for worker in workers.values()]
        parts = [free[address] // hosts.count(workers[address]["host"]) for address in free]
        # Dask pauses a worker at 80% of its limit.
        limits = [int(0.75 * worker["memory_limit"]) for worker in workers.values() if worker["memory_limit"]]
        return min(parts + limits)

    def on_each(self, function: Callable[..., Any], *arguments: Any) -> list[Any]:
        with _reported():
            return list(self._client.run(function, *arguments, workers=list(_workers(self._client))).values())

    def on_first(self, function: Callable[..., Any], *arguments: Any) -> Any:
        with _reported():
            first = min(_workers(self._client))
            return self._client.run(function, *arguments, workers=[first])[first]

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
            require_dask().wait(futures, timeout=5, return_when="FIRST_COMPLETED")
    except TimeoutError:
        _workers(client)


class _Held:
    """What a worker holds for one job. Its threads take turns, so that the memory cap holds for the whole worker.

    It is kept out of Dask's data, which may be spilled to disk at any time, and would come back without its tables.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._worker: Worker | None = None

    def run(self, pickled: bytes, task: Task, dask_worker: Any) -> Scaled:
        with self._lock:
            if self._worker is None:
                (engine, options, members), shares = pickle.loads(pickled)
                device, threads = _own_share(options, shares, dask_worker)[0].device, dask_worker.state.nthreads
                self._worker = Worker(engine.with_setup(device=device, threads=options.threads or threads), members)
            return self._worker.run(task)


_held: dict[tuple[str, str], _Held] = {}
"""By worker and job. One process may have several workers."""


def _forget(key: str, dask_worker: Any) -> None:
    _held.pop((dask_worker.id, key), None)


def _forget_once_unused(key: str, dask_worker: Any) -> None:
    """In case the client dies, and never says so. This runs on the worker's event loop."""
    if key in dask_worker.data:
        dask_worker.loop.call_later(_SECONDS_BETWEEN_CHECKS, _forget_once_unused, key, dask_worker)
    else:
        _forget(key, dask_worker)


def _run_task(name: str, pickled: bytes, task: tuple[Any, ...]) -> tuple[Any, Any]:
    worker, fresh = require_dask().get_worker(), _Held()
    held = _held.setdefault((worker.id, _plan_key(name)), fresh)
    if held is fresh:
        worker.loop.add_callback(_forget_once_unused, _plan_key(name), worker)
    return tuple(held.run(pickled, Task(*task), worker))  # type: ignore[return-value]


def _plan_key(name: str) -> str:
    return f"{name}-plan"


def run_tasks(tasks: Iterator[Task], job: tuple[Any, ...], client: Any) -> Generator[tuple[int, Scaled], None, None]:
    """Results as they arrive, with their tasks' numbers. `job` is the engine, the options and a task's members."""
    name, flying = f"gpurw-{uuid.uuid4().hex}", dict[Any, int]()
    with _reported():
        # A task, where scattered data would be lost with the last worker that holds it. Each worker fetches it once.
        shares = _device_shares(client, _workers(client), job[1])
        shared = client.submit(bytes, pickle.dumps((job, shares)), key=_plan_key(name))
        window, counted = 0, -1.0
        try:
            waiting = next(tasks, None)
            while waiting or flying:
                if time.monotonic() - counted > 2:
                    window, counted = _TASKS_IN_FLIGHT * len(_workers(client)), time.monotonic()
                oldest = min(flying.values(), default=None)
                while waiting and len(flying) < window and (oldest is None or waiting.number - oldest < _MOST_AHEAD):
                    key, number = (name, waiting.number), waiting.number
                    flying[client.submit(_run_task, name, shared, tuple(waiting), key=key, priority=-number)] = number
                    waiting = next(tasks, None)
                _wait_for_one(client, list(flying))
                for future in [future for future in flying if future.done()]:
                    result = Scaled(*future.result())
                    yield flying.pop(future), result
        finally:
            with contextlib.suppress(Exception):  # The scheduler may be what failed.
                client.cancel([*flying, shared])
                client.run(_forget, _plan_key(name), on_error="ignore")
