"""The package's layout. `lint-imports` checks the layers and that there is no circle."""

import ast
import re

from gpurw.backends.interface import Backend
from tests.support import ROOT

PACKAGE = ROOT / "gpurw"


def test_the_top_holds_few_files_and_the_manual_names_every_package():
    assert len(list(PACKAGE.glob("*.py"))) <= 6
    packages = {path.parent.name for path in PACKAGE.glob("*/__init__.py")}
    assert packages == set(re.findall(r"^\| `(\w+)` \|", (ROOT / "docs" / "method.md").read_text(), re.MULTILINE))


def test_only_backends_compare_a_backends_name():
    compared = [
        f"{path}:{node.lineno}"
        for path in PACKAGE.rglob("*.py")
        if "backends" not in path.relative_to(PACKAGE).parts
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.Compare) and re.search(r"'(numpy|cupy|jax)'|backend\.name", ast.unparse(node))
    ]
    assert compared == []


def test_nothing_outside_backends_reads_a_capability():
    """The layers above may ask a backend for things, name it in messages, and see whether it traces."""
    read = set()
    for path in PACKAGE.rglob("*.py"):
        if "backends" not in path.relative_to(PACKAGE).parts:
            nodes = list(ast.walk(ast.parse(path.read_text())))
            called = {node.func for node in nodes if isinstance(node, ast.Call)}
            for node in nodes:
                if isinstance(node, ast.Attribute) and re.search(r"\b(backend|CPU|GPU|AUTO)$", ast.unparse(node.value)):
                    read.add(node.attr if node not in called and not callable(getattr(Backend, node.attr, 0)) else "")
    assert read == {"", "name", "place", "tracer"}


def test_only_one_file_picks_the_first_releases_search():
    files = [path.name for path in PACKAGE.rglob("*.py") if "first_release" in path.name + path.read_text()]
    assert sorted(files) == ["engines.py", "first_release.py"]
