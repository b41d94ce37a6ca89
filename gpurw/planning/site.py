"""Where work will run, as far as the planner needs to know."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import Any

from gpurw.planning.options import Options


@dataclass(frozen=True)
class Site:
    """This process. A cluster gives other answers to the first four questions."""

    def free_memory(self, options: Options) -> int:
        return options.backend.free_memory(options.setup())

    def on_first(self, function: Callable[..., Any], *arguments: Any) -> Any:
        return function(*arguments)

    def on_each(self, function: Callable[..., Any], *arguments: Any) -> list[Any]:
        return [function(*arguments)]

    def run_all(self, options: Options, function: Callable[..., Any], runs: list[tuple[Any, ...]]) -> list[Any]:
        with ThreadPoolExecutor(options.thread_count) as pool:
            return list(pool.map(lambda run: function(*run), runs))

    def memory_limit(self, options: Options) -> int:
        return options.backend.memory_limit(options.memory, self.free_memory(options))

    def with_backend(self, options: Options, cpu_seconds: float) -> Options:
        """With the backend that is likeliest to run work which would take so long on the CPU."""
        backend = next(options.backend.candidates(cpu_seconds, options.device, self)).backend
        return options if backend is options.backend else replace(options, backend=backend)
