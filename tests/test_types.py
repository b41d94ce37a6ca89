"""What mypy makes of a user's program."""

import os
import re

import pytest

from tests.support import ROOT

PROGRAM = """
from pathlib import Path
import numpy as np
import gpurw

def simulate(circuit: gpurw.CircuitLike, options: gpurw.PlanOptions) -> complex:
    return gpurw.amplitude(circuit, "00", **options)

plan = gpurw.plan(Path("a.qasm"), memory="2GB", precision="single", search_time=3)
plan.amplitudes(np.zeros((4, 2), np.uint8), parameters={"t": 0.5}, threads=2)
gpurw.sample("a.qasm", 10, seed=np.random.default_rng(0))
gpurw.Plan.load("a.plan").probabilities(["00", "1*"])
gpurw.plan("a.qasm", serch_time=3)  # call-arg
plan.amplitudes("00", memroy="2GB")  # call-arg
plan.amplitudes("00", search_time=3)  # call-arg
gpurw.plan("a.qasm", threads="2")  # arg-type
gpurw.plan("a.qasm", backend="cuda")  # arg-type
gpurw.amplitude(17)  # arg-type
gpurw.expectation("a.qasm", 0.5)  # arg-type
gpurw.plan_detectors("a.dem").decode([[0]], bit_packed="yes")  # arg-type
gpurw.amplitudes("a.qasm")  # attr-defined
"""


@pytest.mark.slow
def test_mypy_catches_misspelt_options_and_wrong_types(tmp_path, monkeypatch):
    mypy = pytest.importorskip("mypy.api")
    (tmp_path / "program.py").write_text(PROGRAM)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MYPYPATH", os.fspath(ROOT))
    report = mypy.run(["program.py", "--follow-imports=silent", "--ignore-missing-imports"])[0]
    found = {int(line): code for line, code in re.findall(r"program\.py:(\d+): error: .*\[([a-z-]+)\]", report)}
    lines = enumerate(PROGRAM.split("\n"), 1)
    assert found == {number: line.partition("# ")[2] for number, line in lines if "# " in line}
    assert (ROOT / "gpurw" / "py.typed").exists()
