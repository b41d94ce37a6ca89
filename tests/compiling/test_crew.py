"""Compiling ahead, and on other cores."""

import os
import subprocess
import sys

import pytest

from gpurw.compiling import crew, signatures
from tests.support import ROOT

PROGRAM = """
import sys, time
from gpurw.compiling import crew, signatures
from gpurw.compiling.cache import is_stored
from gpurw.cli.main import main
lines = [line for line in signatures.every_line() if line.split()[0].endswith((".degree", "._lay_out", "._add_up"))]
signatures.groups, crew._spare_cores = lambda: {"few": lines}, lambda: 1
kernels = list(map(signatures.read_line, lines))
"""


def run(program, cache):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(cache), "PYTHONPATH": str(ROOT)}
    done = subprocess.run([sys.executable, "-c", PROGRAM + program], env=environment, capture_output=True, text=True)
    return done.stdout, done.stderr


def test_every_line_reads_back_as_itself():
    lines = signatures.every_line()
    assert len(set(lines)) == len(lines) > 50
    assert [signatures.line_of(*signatures.read_line(line)) for line in lines] == lines


def test_every_kernel_is_listed():
    listed = {line.split()[0].rpartition(".")[0] for line in signatures.every_line()}
    package = ROOT / "gpurw"
    files = [path for path in package.rglob("*.py") if "\n@kernel" in path.read_text()]
    assert listed == {".".join(path.relative_to(package).with_suffix("").parts) for path in files}


@pytest.mark.slow
def test_the_command_compiles_what_is_missing_and_says_so_once(tmp_path):
    out, err = run("main(['compile']); main(['compile']); print(all(is_stored(*each) for each in kernels))", tmp_path)
    assert out == "3 kernels are ready; 3 were compiled now\n3 kernels are ready; 0 were compiled now\nTrue\n"
    assert err.count("compiling kernels. This happens once") == 1


@pytest.mark.slow
def test_a_spare_core_compiles_the_rest_of_the_group_and_then_ends(tmp_path):
    program = """
crew.compile_kernels(kernels[:1])
while crew._crew._members:
    time.sleep(0.05)
print([(is_stored(kernel, types), bool(kernel.signatures)) for kernel, types in kernels])
"""
    assert run(program, tmp_path)[0] == "[(True, True), (True, False), (True, False)]\n"


def test_a_member_that_dies_gives_its_kernel_back(monkeypatch):
    monkeypatch.setattr(crew, "_MEMBER", "print(flush=True); input(); raise SystemExit(1)")
    own = crew._Crew()
    own.offer(["first", "second"], 1)
    with own._changed:
        while own._members:
            own._changed.wait(0.05)
    assert own._waiting == ["first"] and not own.is_taken("second")
