"""Machines that lack something: a package with no wheel there, or a home that can be written."""

import os
import subprocess
import sys
import tomllib

import numpy as np
import pytest
from packaging.requirements import Requirement

import gpurw
from tests.support import ROOT, dense_graph_state


@pytest.mark.parametrize(
    ("system", "machine", "left_out"),
    [
        ("linux", "x86_64", set()),
        ("darwin", "arm64", set()),
        ("win32", "AMD64", {"pymetis"}),
        ("linux", "aarch64", {"pymetis", "stim"}),
    ],
)
def test_only_packages_with_no_wheel_are_left_out(system, machine, left_out):
    required = map(Requirement, tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"])
    there = {"sys_platform": system, "platform_machine": machine}
    assert {each.name for each in required if each.marker and not each.marker.evaluate(there)} == left_out


def test_a_long_search_without_pymetis_and_stim(monkeypatch):
    circuit = dense_graph_state(np.random.default_rng(0), 30)
    expected = gpurw.amplitude(circuit)
    for name in ("pymetis", "stim"):
        monkeypatch.setitem(sys.modules, name, None)
    assert gpurw.amplitude(circuit, search_work=0.5) == pytest.approx(expected, rel=1e-9, abs=0)
    for read in (lambda: gpurw.plan("H 0\nT 0"), lambda: gpurw.plan_detectors("error(0.1) D0 L0")):
        with pytest.raises(gpurw.BackendError, match="pip install stim"):
            read()


@pytest.mark.slow
def test_the_main_job_without_them_and_with_a_home_that_cannot_be_written(write):
    script = (
        "import sys; sys.modules.update(pymetis=None, stim=None)\n"
        "from gpurw.backends.registry import GPU; GPU.is_usable()\n"
        "from gpurw.cli.main import main; sys.exit(main(['amplitude', 'examples/ising.qasm']))"
    )
    environment = {name: value for name, value in os.environ.items() if name != "CUPY_CACHE_DIR"}
    done = subprocess.run([sys.executable, "-c", script], cwd=ROOT, env=environment | {"HOME": str(write("file", ""))})
    assert done.returncode == 0
