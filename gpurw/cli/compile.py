"""`gpurw compile`: every kernel for the CPU, ahead of its first use."""

from gpurw._progress import Progress
from gpurw.compiling import crew, signatures
from gpurw.compiling.cache import is_cached, is_stored
from gpurw.errors import BackendError


def compile_everything(*, progress: bool) -> int:
    kernels = list(map(signatures.read_line, signatures.every_line()))
    if not all(hasattr(kernel, "py_func") for kernel, _ in kernels):
        raise BackendError("NUMBA_DISABLE_JIT is set, so nothing can be compiled")
    if not all(is_cached(kernel) for kernel, _ in kernels):
        raise BackendError("there is nowhere to keep the kernels; set NUMBA_CACHE_DIR to a folder that can be written")
    if missing := [each for each in kernels if not is_stored(*each)]:
        with Progress("compiling", progress) as bar:
            crew.compile_kernels(missing, lambda: bar.advance(1 / len(missing)))
    print(f"{len(kernels)} kernels are ready; {len(missing)} were compiled now")
    return 0
