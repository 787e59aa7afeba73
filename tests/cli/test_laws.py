"""`analyze --law`."""

import json

import numpy as np
import pandas as pd
import pytest

from anova_gpu.cli import main
from anova_gpu.cli.laws import LAWS, parsed_law

MEANS = {
    "uniform(1, 3)": 2,
    "loguniform:1,10": 9 / np.log(10),
    "Normal(-2,3)": -2,
    "lognormal(1,0.5)": np.exp(1.125),
    "truncnormal(1,2,1,inf)": 1 + 2 * np.sqrt(2 / np.pi),
    "triangular(1,2,6)": 3,
    "exponential(4)": 4,
    "gamma(2,3)": 6,
    "weibull(1,5)": 5,
    "gumbel(1,2)": 1 + 2 * np.euler_gamma,
    "beta(1,3,2,6)": 3,
    "integers(1,6)": 3.5,
    "poisson(2.5)": 2.5,
}


def test_every_law_takes_its_parameters_as_it_says():
    assert len(MEANS) == len(LAWS)
    assert [parsed_law(text).mean() for text in MEANS] == pytest.approx(list(MEANS.values()))
    for text in (
        "normal",
        "normal(1)",
        "normal(0,-1)",
        "uniform(2,1)",
        "normal(a,b)",
        "cauchy(0,1)",
    ):
        with pytest.raises(ValueError, match=r"--law: .*(normal|uniform)\("):
            parsed_law(text)


def test_laws_and_pairs_reach_the_json(tmp_path, capsys, rng):
    runs = pd.DataFrame(rng.uniform(-2, 2, (80, 3)), columns=list("abc"))
    runs.assign(y=runs.a + runs.a * runs.b).to_csv(path := tmp_path / "runs.csv", index=False)
    words = ["analyze", str(path), "--target", "y", "--json", "--law"]
    assert main([*words, "A,b=uniform(-1,1)"]) == 0
    (output,) = json.loads(capsys.readouterr().out)["outputs"]
    assert [own["total"] for own in output["inputs"]] == pytest.approx([1, 0.25, 0], abs=1e-3)
    (pair,) = output["pairs"]
    assert pair["names"] == ["a", "b"] and pair["second"] == pytest.approx(0.25, abs=1e-3)
    assert main([*words, "y=normal(0,1)"]) == 1
    assert "--law names 'y', which is no input" in capsys.readouterr().err
