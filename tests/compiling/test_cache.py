"""A cached kernel is used again only while every file that it was built from is unchanged."""

import os
import subprocess
import sys

import pytest

from gpurw.compiling import cache
from tests.support import ROOT

FILES = {
    "__init__.py": "",
    "constants.py": "OFFSET = 1\n",
    "helpers.py": "from gpurw.compiling.kernels import helper\nfrom toy import constants\n"
    "@helper\ndef scaled(x):\n    return 2 * x + constants.OFFSET\n",
    "kernels.py": "from gpurw.compiling.kernels import kernel\nfrom toy.helpers import (\n    scaled,\n)\n"
    "@kernel\ndef run(x):\n    return scaled(x)\n",
    "unrelated.py": "NUMBER = 1\n",
}


@pytest.mark.slow
def test_a_changed_helper_or_constant_is_compiled_anew(write, tmp_path):
    def run():
        code = "import toy.unrelated; from toy.kernels import run; print(run(10), 1 - len(run.stats.cache_misses))"
        environment = {**os.environ, "PYTHONPATH": str(ROOT), "PYTHONDONTWRITEBYTECODE": "1"}
        return subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, env=environment, text=True).split()

    for name, text in FILES.items():
        write(f"toy/{name}", text)
    assert run() == ["21", "0"]
    write("toy/unrelated.py", "NUMBER = 2\n")
    os.utime(tmp_path / "toy/kernels.py", (0, 0))
    assert run() == ["21", "1"]
    write("toy/helpers.py", FILES["helpers.py"].replace("2 * x", "3 * x"))
    assert run() == ["31", "0"]
    write("toy/constants.py", "OFFSET = 5\n")
    assert run() == ["35", "0"]


def test_a_module_without_source_is_not_cached(monkeypatch):
    monkeypatch.setitem(sys.modules, "sourceless", type(sys)("sourceless"))
    assert cache.fingerprint("sourceless") is None


def test_no_module_imports_in_a_way_that_the_key_would_miss():
    sources = [path.read_text() for path in (ROOT / "gpurw").rglob("*.py")]
    assert len(sources) > 50 and not any("\nfrom ." in source for source in sources)


def test_code_that_a_race_filed_under_other_types_is_not_run(tmp_path):
    (tmp_path / "first.py").write_text(
        "import numpy as np\nfrom gpurw.compiling.kernels import kernel\n"
        "@kernel\ndef first(array):\n    return array[0]\n"
    )
    program = "from first import *; print(first(np.ones(1)), first(np.ones(1, np.complex64)))"
    environment = os.environ | {
        "NUMBA_CACHE_DIR": str(tmp_path / "kept"),
        "PYTHONPATH": f"{tmp_path}{os.pathsep}{ROOT}",
    }

    def printed():
        return subprocess.run([sys.executable, "-c", program], env=environment, capture_output=True, text=True).stdout

    assert printed() == "1.0 (1+0j)\n"
    one, other = sorted(tmp_path.rglob("*.nbc"))
    one.write_bytes(other.read_bytes())
    assert printed() == "1.0 (1+0j)\n"
