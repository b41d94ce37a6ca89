"""The examples in the README, the manual and the docstrings run as they are written."""

import doctest
import inspect
import os
import re
import runpy
import shlex
import shutil
import subprocess
import sys
from typing import Any

import pytest

import gpurw
from tests.support import ROOT

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").rglob("*.md"))]
TUTORIALS = [page for page in PAGES if page.parent.name == "tutorials"]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


@pytest.fixture
def beside_examples(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "python") and page not in TUTORIALS], ids=lambda page: page.name
)
def test_python_examples(beside_examples, page):
    exec("\n".join(blocks(page, "python")), {})


@pytest.mark.slow
@pytest.mark.parametrize("page", TUTORIALS, ids=lambda page: page.name)
def test_a_tutorial_runs_to_its_plot(page, tmp_path):
    (tmp_path / "tutorial.py").write_text("\n".join(blocks(page, "python")))
    environment = os.environ | {"MPLBACKEND": "agg", "PYTHONPATH": str(ROOT)}
    subprocess.run([sys.executable, "tutorial.py"], cwd=tmp_path, env=environment, check=True)
    assert (tmp_path / f"{page.stem}.png").stat().st_size > 5000


def test_the_pictures_show_the_ranks_that_the_text_gives(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["draw.py", str(tmp_path)])
    drawn = runpy.run_path(str(ROOT / "docs" / "pictures" / "draw.py"), run_name="__main__")
    assert (drawn["ACROSS"].sum(), drawn["rank_of"]([0, 1, 2, 3])) == (11, 2)
    assert len(list(tmp_path.glob("*.png"))) == 5


def test_the_citation_has_the_version():
    assert f"\nversion: {gpurw.__version__}\n" in (ROOT / "CITATION.cff").read_text()


def test_command_examples(beside_examples, cli):
    lines = [line for page in PAGES for block in blocks(page, "sh") for line in block.splitlines()]
    commands = [shlex.split(line, comments=True)[1:] for line in lines if line.startswith("gpurw ")]
    assert len(commands) > 5
    for command in commands:
        status, out, err = cli(*command)
        assert status == 0 and out, (command, err)


def public_definitions():
    """Every public function and class, and each method that gpurw gives those classes."""
    found = {}
    for name in gpurw.__all__:
        value = getattr(gpurw, name)
        if name.endswith(("Error", "Options", "Like")):
            continue
        found[name] = value
        for member, method in inspect.getmembers(value, inspect.isroutine) if name.endswith("Plan") else ():
            if member == "__call__" or not member.startswith("_"):
                found[method.__qualname__] = method
    return found


@pytest.mark.parametrize("name", public_definitions())
def test_a_public_name_describes_its_arguments_and_has_an_example_that_runs(name, tmp_path, monkeypatch):
    value = public_definitions()[name]
    text, signature = inspect.getdoc(value), inspect.signature(value)
    if not name.endswith("Plan"):  # Plans are made by functions.
        described = " ".join(re.findall(r"^    (\S.*?): ", text.partition("Args:")[2], re.MULTILINE))
        assert set(signature.parameters) <= {"self", *re.findall(r"\w+", described)}
        assert all(
            each.annotation not in (Any, each.empty) for each in signature.parameters.values() if each.name != "self"
        )
    assert "Returns:" in text or inspect.isclass(value) or signature.return_annotation is None
    monkeypatch.chdir(tmp_path)
    failed, tried = doctest.DocTestRunner().run(doctest.DocTestParser().get_doctest(text, {}, name, None, 0))
    assert tried and not failed


def test_links_lead_somewhere():
    for page in PAGES:
        for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / path if path else page
            assert target.exists(), (page.name, path)
            if anchor:
                headings = re.findall(r"^#+ (.*)", target.read_text().lower(), re.MULTILINE)
                assert anchor in [re.sub(r"[^\w -]", "", heading).replace(" ", "-") for heading in headings]


def test_the_manual_covers_the_public_names_and_flags():
    manual = (ROOT / "docs" / "python.md").read_text()
    assert [name for name in gpurw.__all__ if not re.search(rf"`(gpurw\.)?{name}\b", manual)] == []
    assert sorted(re.findall(r"^::: gpurw\.(\w+)", (ROOT / "docs" / "api.md").read_text(), re.M)) == gpurw.__all__
    flags = set(re.findall(r'"(--[a-z_-]+)"', (ROOT / "gpurw" / "cli" / "arguments.py").read_text())) - {"--version"}
    pages = "".join((ROOT / "docs" / name).read_text() for name in ("cli.md", "decoding.md", "shots.md"))
    assert [flag for flag in flags if flag not in pages] == []


@pytest.mark.slow
def test_the_training_example_nears_the_ground_state(capsys):
    runpy.run_path(str(ROOT / "examples" / "train.py"), run_name="__main__")
    first, *_, last, exact = (float(line.split()[-1]) for line in capsys.readouterr().out.splitlines())
    assert exact < last < 0.97 * exact < first
