"""The manual's examples run, its links lead somewhere, and it covers the public names."""

import re
import shlex
from pathlib import Path

import matplotlib
import pytest

import anova_gpu as ag
from anova_gpu.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page):
    """Python blocks, and shell blocks that call only our command."""
    blocks = re.findall(r"^```(python|sh)\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)
    return [
        (kind, code) for kind, code in blocks if kind == "python" or code.startswith("anova-gpu")
    ]


@pytest.mark.parametrize("page", [*filter(examples, PAGES)], ids=lambda page: page.name)
def test_the_examples_run(page, tmp_path, monkeypatch, request):
    monkeypatch.chdir(tmp_path)
    matplotlib.use("Agg")
    scope = {}
    for kind, code in examples(page):
        if "import cupy" in code:
            request.getfixturevalue("emulated")
        if kind == "python":
            exec(compile(code, page.name, "exec"), scope)
        else:
            assert all(main(shlex.split(line)[1:]) == 0 for line in code.splitlines())
    assert "ag" in scope


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    assert page.name == "README.md" or f"(docs/{page.name})" in PAGES[0].read_text()
    for name, anchor in re.findall(r"\]\((?!https:)([^)#]+)#?([^)]*)\)", page.read_text()):
        assert (target := page.parent / name).exists()
        if anchor:
            assert f"# {anchor.replace('-', ' ')}\n" in target.read_text().lower()


def test_every_public_name_is_documented():
    text = (ROOT / "docs" / "api.md").read_text()
    names = [*ag.__all__, *(f"plots.{name}" for name in ag.plots.__all__)]
    assert [name for name in names if f"ag.{name}" not in text] == []
