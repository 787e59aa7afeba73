import json
import pickle
from pathlib import Path

import numpy as np
import pytest

import anova_gpu as ag
from anova_gpu.backends import CPU, choose_backend, move
from anova_gpu.cli import main

FIXTURES = Path(__file__).parents[1] / "fixtures"


@pytest.mark.parametrize("basis", ["cos", "normal", ("exp", "cheb", "exp")], ids=str)
@pytest.mark.parametrize(("dtype", "is_cross"), [(np.float64, False), (np.float32, True)])
def test_a_saved_expansion_opens_whole(device, rng, tmp_path, basis, dtype, is_cross):
    X, y = rng.random((150, 3)).astype(dtype), rng.normal(size=(150, 2)) * [1, 0] + 3
    terms = (
        ag.Terms.hyperbolic_cross(3, (4, 2), basis=basis) if is_cross else ag.Terms.up_to(2, (6, 4))
    )
    placed = move(X, choose_backend(device))
    f = ag.approximate(placed, y, terms, basis, 0.1, "cgls", accuracy=1e-6, device=device)
    f.save(tmp_path / "f.anova")
    g = ag.load(tmp_path / "f.anova")
    for name in ("terms", "basis", "dimension", "alpha", "accuracy", "report"):
        assert getattr(g, name) == getattr(f, name)
    assert np.array_equal(g.coefficients, move(f.coefficients, CPU))
    assert g(X).dtype == f(X).dtype and np.allclose(g(X), f(X), atol=1e-5)
    assert g.summary() == f.summary() and not g.ranking()[:, 1].any()


def test_format_1_and_older_pickles_keep_their_answers():
    expected = json.loads((FIXTURES / "expansion-1.json").read_text())
    f = ag.load(FIXTURES / "expansion-1.anova")
    assert np.allclose(f(expected["X"]), expected["values"], rtol=1e-12)
    old, F = pickle.loads((FIXTURES / "arrays-c2e09a6.pickle").read_bytes())
    assert np.allclose(old(expected["X"]), expected["pickled_values"], rtol=1e-12)
    assert np.allclose(old.coefficients @ F.T, expected["pickled_values"], rtol=1e-12)
    assert old.report.residuals == () and old.gradient(expected["X"]).shape == (4, 3)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("[[1],[2]]", "[[2],[1]]"),
        ("[[1],[2]]", "[[0],[2]]"),
        ("[[1],[2]]", "[[1]]"),
        ("[[0,1],1]", "[[0,1],0]"),
        ("[[0,1],1]", "[[1,0],1]"),
        ('"cos"', '"sin"'),
        ('"auto"', "7"),
        ('"alpha": null', '"alpha": "much"'),
    ],
)
def test_a_damaged_file_is_refused(tmp_path, old, new):
    path, terms = tmp_path / "f.anova", ag.Terms.hyperbolic_cross(2, 3)
    ag.Expansion(terms, np.ones(terms.size)).save(path)
    arrays = dict(np.load(path))
    header = arrays["header"].tobytes().decode()
    assert old in header
    with path.open("wb") as file:
        np.savez(
            file, **arrays | {"header": np.frombuffer(header.replace(old, new).encode(), "u1")}
        )
    with pytest.raises(ValueError, match="is damaged"):
        ag.load(path)


def test_a_cut_file_is_refused_and_the_command_line_takes_no_expansion(tmp_path, capsys):
    whole = FIXTURES / "expansion-1.anova"
    (tmp_path / "f.anova").write_bytes(whole.read_bytes()[:-40])
    with pytest.raises(ValueError, match="truncated or damaged"):
        ag.load(tmp_path / "f.anova")
    assert main(["rank", str(whole)]) != 0
    assert "the kind 'expansion'" in capsys.readouterr().err
