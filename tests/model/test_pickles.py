"""Pickles of every release open, and new ones name nothing private."""

import json
import pickle
import pickletools
import subprocess
import sys
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import pytest

import anova_gpu as ag

FIXTURES = Path(__file__).parents[1] / "fixtures"
EXPECTED = json.loads((FIXTURES / "models-453eba5.json").read_text())
TABLE = pd.DataFrame(EXPECTED["table"]).astype({"day": "datetime64[s]"})
NODES = np.array(EXPECTED["nodes"])


@pytest.fixture
def released():
    return pickle.loads((FIXTURES / "models-453eba5.pickle").read_bytes())


def check_answers(model, X, expected):
    mean, std = model.predict(X, return_std=True)
    assert mean == pytest.approx(expected["mean"], rel=1e-9)
    assert std == pytest.approx(expected["std"], rel=1e-6)
    assert np.asarray(model.shap_values(X)) == pytest.approx(np.array(expected["shap"]), abs=1e-9)
    assert model.feature_importances_ == pytest.approx(expected["importances"], rel=1e-9)


@pytest.mark.parametrize("again", [False, True])
def test_pickles_of_the_first_release_give_the_same_answers(released, again):
    models = pickle.loads(pickle.dumps(released)) if again else released
    check_answers(models["automatic"], TABLE, EXPECTED["automatic"])
    check_answers(models["plain"], NODES, EXPECTED["plain"])
    assert models["automatic"]._model.origin.target == "y"
    assert models["plain"].terms == ag.Terms.up_to(4, (4, 2))
    assert models["unfitted"].get_params() == ag.ANOVARegressor(max_order=2).get_params()
    best = models["validation"].best
    assert best(NODES) == pytest.approx(EXPECTED["validation"]["values"], rel=1e-9)
    assert best.ranking() == pytest.approx(EXPECTED["validation"]["ranking"], rel=1e-9)
    assert best.report.converged


def test_a_joblib_file_of_the_first_release_can_be_mapped_and_saved(tmp_path):
    joblib.load(FIXTURES / "model-453eba5.joblib", mmap_mode="r").save(tmp_path / "model")
    check_answers(ag.load(tmp_path / "model"), TABLE, EXPECTED["automatic"])


def test_an_old_pickle_opens_before_the_package_is_imported():
    code = "import pickle, sys; pickle.load(open(sys.argv[1], 'rb'))['plain'].summary()"
    command = [sys.executable, "-c", code, FIXTURES / "models-453eba5.pickle"]
    assert subprocess.run(command).returncode == 0


def test_a_new_pickle_names_only_public_classes(released):
    words = {word for _, word, _ in pickletools.genops(pickle.dumps(released))}
    assert {w for w in words if isinstance(w, str) and "anova_gpu" in w} == {"anova_gpu"}


def test_a_pickle_of_a_later_format_asks_for_an_upgrade(released):
    state = released["plain"].__getstate__()
    state["_contents"][0]["version"] += 1
    with pytest.raises(ValueError, match="upgrade anova-gpu"):
        ag.ANOVARegressor().__setstate__(state)
