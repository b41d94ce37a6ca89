import os
import shutil

import pytest

os.environ["JAX_ENABLE_X64"] = "1"
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")

from gpurw.backends.registry import BACKENDS
from gpurw.cli.main import main
from gpurw.compiling import interpreter, signatures
from gpurw.compiling.kernels import Kernel
from gpurw.planning import plain_sweep, routes
from gpurw.program.sweep import lower_sweep
from tests.backends.cuda.on_host import stand_in

SLOW_TO_START = [pytest.param(name, marks=pytest.mark.slow) for name in ("jax", "cupy-on-host")]


@pytest.fixture(params=["numpy", *SLOW_TO_START, "cupy-on-gpu"])
def backend(request):
    """The name of each backend in turn. CuPy comes twice: over the host build of its kernels, and on a real GPU."""
    if request.param == "cupy-on-host":
        request.getfixturevalue("host_cupy")
    elif request.param == "cupy-on-gpu" and not BACKENDS["cupy"].is_usable():
        pytest.skip("no GPU")
    return request.param.partition("-")[0]


@pytest.fixture(autouse=True)
def no_plain_sweeps(monkeypatch):
    """Small circuits are here to test the plans. The modules that test the sweep override this."""
    monkeypatch.setattr(plain_sweep, "MOST_WIRES", 0)


@pytest.fixture(autouse=True)
def listed_and_compiled_kernels(monkeypatch):
    """No kernel is interpreted, and each that a test calls has its line in signatures.txt."""
    called, find_code = set(), Kernel._compile_for_args

    def noted(kernel, *arguments):
        if not interpreter.has_time():
            called.add(signatures.line_of(kernel, tuple(map(kernel.typeof_pyval, arguments))))
        return find_code(kernel, *arguments)

    interpreter.stop()
    monkeypatch.setattr(Kernel, "_compile_for_args", noted)
    yield
    missing = [line for line in called if not line.startswith("tests.") and line not in signatures.every_line()]
    assert not missing, "\n".join(["gpurw/compiling/signatures.txt lacks these lines:", *missing])


@pytest.fixture
def by_tours(monkeypatch):
    """Shots take a tour wherever there is a tree."""
    monkeypatch.setattr(routes, "lower_sweep", lambda model, order: None if order[1:] else lower_sweep(model, order))


@pytest.fixture
def compiler():
    if not shutil.which("g++"):
        pytest.skip("the host build of the CUDA kernels needs g++")


@pytest.fixture
def host_cupy(compiler):
    with stand_in.installed() as cupy:
        yield cupy


@pytest.fixture
def cli(capsys):
    """Runs the command line, and returns its exit status, its output and its errors."""

    def run(*arguments):
        status = main([str(argument) for argument in arguments])
        out, err = capsys.readouterr()
        return status, out, "".join(line for line in err.splitlines(True) if "compiling kernels" not in line)

    return run


@pytest.fixture
def write(tmp_path):
    def write(name, content):
        path = tmp_path / name
        path.parent.mkdir(exist_ok=True)
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write
