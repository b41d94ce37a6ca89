"""The cluster of `--workers`, `--all-gpus` or `--scheduler`."""

import contextlib
import logging
from collections.abc import Iterator
from typing import Any

from gpurw import _machine
from gpurw.errors import BackendError, InputError

CONNECT_SECONDS = 10


@contextlib.contextmanager
def connect(scheduler: str | None, workers: int | None, threads: int | None) -> Iterator[Any]:
    """A client of the scheduler at an address, or of `workers` new processes that listen on loopback only."""
    distributed = _machine.require_dask()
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


def on_all_gpus(backend: str | None, device: int | None) -> tuple[str, int]:
    """The backend of `--all-gpus`, and its number of workers."""
    from gpurw.backends.registry import AUTO, GPU

    if device is not None or backend not in (None, AUTO.name, GPU.name):
        raise InputError(f"--all-gpus goes with no --device, and with no backend but '{GPU.name}'")
    return GPU.name, len(GPU.device_choices(None))
