"""The manual builds, and its examples and the docstrings' run."""

import doctest
import importlib
import pkgutil
import re
import shlex
import subprocess
import sys
import tomllib

import pandas as pd
import pytest
from support import ROOT

import causurv as cs
from causurv.cli import main

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def fenced(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


def commands(page):
    return [line for block in fenced(page, "sh") for line in block.splitlines() if line.startswith("causurv ")]


@pytest.mark.parametrize("page", [p for p in PAGES if fenced(p, "python") or commands(p)], ids=lambda page: page.name)
def test_examples_run(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    exec(compile("\n".join(fenced(page, "python")), page.name, "exec"), {"__name__": "example"})
    for line in commands(page):
        with pytest.raises(SystemExit) as stopped:
            main(shlex.split(line, comments=True)[1:])
        assert stopped.value.code == 0
    if page.name == "README.md":
        assert " ".join(fenced(page, "text")[0].split()) in " ".join(capsys.readouterr().out.split())


def test_docstring_examples():
    names = [module.name for module in pkgutil.walk_packages(cs.__path__, "causurv.")]
    results = [doctest.testmod(importlib.import_module(name), extraglobs={"cs": cs, "pd": pd}) for name in names]
    assert sum(result.attempted for result in results) > 30 and not any(result.failed for result in results)


def test_the_manual_builds_with_every_public_name(tmp_path):
    command = [sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", tmp_path]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    reference = (tmp_path / "api" / "index.html").read_text()
    for module in (cs, cs.datasets, cs.simulation):
        for name in set(module.__all__) - {"datasets", "simulation"}:
            assert f'id="{module.__name__}.{name}"' in reference
    assert "{parameters}" not in reference


def test_the_architecture_page_names_files_that_exist():
    named = re.findall(r"`([\w/]+\.py)`", (ROOT / "docs" / "architecture.md").read_text())
    files = [path.as_posix() for folder in ("src", "tests") for path in (ROOT / folder).rglob("*.py")]
    assert len(named) > 50 and not [name for name in named if not any(one.endswith(f"/{name}") for one in files)]


def test_the_version_is_the_same_wherever_it_is_written():
    version = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"]
    assert f"\nversion: {version}\n" in (ROOT / "CITATION.cff").read_text()
    assert re.findall(r"^## (.+)", (ROOT / "CHANGELOG.md").read_text(), re.MULTILINE)[0] == version
