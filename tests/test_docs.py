"""The examples of the manual and the docstrings run, and every public name is explained."""

import doctest
import inspect
import re
import warnings
from pathlib import Path

import examples
import matplotlib
import numpy as np
import pytest
from extras import is_installed, need

import anova_gpu as ag

ROOT = Path(__file__).parents[1]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").rglob("*.md"))]
LINK = re.compile(r"\]\((?!https:)([^)#]*)#?([^)]*)\)")


def name_of(page):
    return str(page.relative_to(ROOT))


def members_of(public):
    """Our own public functions in a class or a module."""
    names = getattr(public, "__all__", None)
    if inspect.isclass(public):
        names = [name for name in dir(public) if name == "__call__" or not name.startswith("_")]
    found = (getattr(public, name) for name in names or ())
    functions = (own for own in found if inspect.isfunction(own) or inspect.ismethod(own))
    return [own for own in functions if own.__module__.startswith("anova_gpu")]


@pytest.mark.parametrize("page", [*filter(examples.has_examples, PAGES)], ids=name_of)
def test_the_examples_run(page, tmp_path, monkeypatch, request):
    monkeypatch.chdir(tmp_path)
    if "import cupy" in page.read_text():
        request.getfixturevalue("emulated")
    if "import torch" in page.read_text():
        need(is_installed("torch"), "torch")
    assert "```text\n\n```" not in examples.run(page)
    if page.parent.name == "guides" or page.name == "paper.md":
        pictures = re.findall(r"pictures/([\w-]+)\.png", page.read_text())
        assert pictures and all(any(tmp_path.glob(f"{name}.*")) for name in pictures)


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links_lead_somewhere(page):
    for name, anchor in LINK.findall(page.read_text()):
        target = page.parent / name if name else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text().lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", own).replace(" ", "-") for own in headings]


@pytest.mark.parametrize("name", ag.__all__)
def test_a_public_name_is_in_the_reference_and_its_examples_run(name, tmp_path, monkeypatch):
    reference = "".join(page.read_text() for page in PAGES if page.parent.name == "reference")
    assert f"::: anova_gpu.{name}\n" in reference
    assert f"`ag.{name}`" in (ROOT / "docs" / "api.md").read_text()

    monkeypatch.chdir(tmp_path)
    matplotlib.use("Agg")
    public, scope, runner = getattr(ag, name), {"ag": ag, "np": np}, doctest.DocTestRunner()
    with warnings.catch_warnings():
        for own in [public, *members_of(public)]:
            test = doctest.DocTestParser().get_doctest(own.__doc__ or "", scope, name, None, 0)
            assert test.examples or inspect.ismodule(own), f"{own} has no example"
            assert not runner.run(test, clear_globs=False).failed
            scope = test.globs
            if inspect.isroutine(own):
                arguments = inspect.signature(own).parameters.keys() - {"self"}
                assert not arguments or "Args:" in own.__doc__
