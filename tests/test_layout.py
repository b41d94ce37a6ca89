"""The package's layout. `lint-imports` checks the layers and that there is no circle."""

import ast
import re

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
