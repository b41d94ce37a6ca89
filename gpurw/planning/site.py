"""Where work will run, as far as the planner needs to know."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any

from gpurw.backends.interface import Backend
from gpurw.planning.options import Options

_USABLE_SHARE = 0.8
_MOST_OF_A_DEVICE = 0.97
"""The rest is for a Program's code and the libraries' workspace, which a cap does not count."""


class Site:
    """This process. A cluster gives other answers to the first four questions."""

    def free_memory(self, options: Options) -> int:
        return options.backend.free_memory(options.setup())

    def can_use(self, backend: Backend) -> bool:
        return backend.is_usable()

    def for_device(self, backend: Backend, device: int | None) -> Backend:
        return backend.for_device(device)

    def run_all(self, options: Options, function: Callable[..., Any], runs: list[tuple[Any, ...]]) -> list[Any]:
        with ThreadPoolExecutor(options.thread_count) as pool:
            return list(pool.map(lambda run: function(*run), runs))

    def memory_limit(self, options: Options) -> int:
        """The cap, or if that is less or there is none, most of what is free where the tables will be."""
        free = self.free_memory(options)
        most = int(_MOST_OF_A_DEVICE * free) if options.backend.has_own_memory else free
        return min(options.memory, most) if options.memory else int(_USABLE_SHARE * free)

    def with_backend(self, options: Options, cpu_seconds: float) -> Options:
        """With a definite backend, given how long the work would take on the CPU."""
        backend = options.backend.settled(cpu_seconds, options.device, self.can_use)
        if backend.has_own_memory and not options.first_search:
            backend = self.for_device(backend, options.device)
        return options if backend is options.backend else replace(options, backend=backend)
