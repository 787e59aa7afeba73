import json
import pickle
from pathlib import Path

import numpy as np
import pytest
from extras import given, st
from mixed_table import mixed_table

import anova_gpu as ag

FIXTURES = Path(__file__).parents[1] / "fixtures"
SAVED = FIXTURES / "model-format-1.anova"


def test_a_model_comes_back_whole(tmp_path):
    table, y, _ = mixed_table(300)
    model = ag.ANOVARegressor(periodic={"hour": 24}, exclude=[("day", np.int64(4))], max_order=2)
    model.fit(table, y).save(tmp_path / "model")
    loaded = ag.load(tmp_path / "model")
    assert loaded.get_params() == model.get_params()
    assert loaded.summary() == model.summary()
    assert np.array_equal(loaded.predict(table, True), model.predict(table, True))
    assert loaded.contributions(table).equals(model.contributions(table))
    assert [path.name for path in tmp_path.iterdir()] == ["model"]


def test_a_model_from_a_gpu_opens_without_one(tmp_path, gpu):
    X, y = ag.datasets.friedman2(50, seed=0)
    model = ag.ANOVARegressor(terms=ag.Terms.up_to(4, (4,)), device=gpu.name).fit(X, y)
    model.save(tmp_path / "model")
    loaded = ag.load(tmp_path / "model")
    assert (loaded.device, loaded.terms) == ("auto", model.terms)
    assert loaded.set_params(device="cpu").predict(X) == pytest.approx(model.predict(X))


@pytest.mark.parametrize("version", [1, 2])
def test_each_format_still_gives_what_it_gave(version):
    import pandas as pd

    expected = json.loads((FIXTURES / f"model-format-{version}.json").read_text())
    table = pd.DataFrame(expected["table"]).astype({"day": "datetime64[s]"})
    model = ag.load(FIXTURES / f"model-format-{version}.anova")
    mean, std = model.predict(table, return_std=True)
    assert mean == pytest.approx(expected["mean"], rel=1e-9)
    assert std == pytest.approx(expected["std"], rel=1e-6)
    assert model.shap_values(table).to_numpy() == pytest.approx(
        np.array(expected["shap"]), abs=1e-9
    )
    assert model.feature_importances_ == pytest.approx(expected["importances"], rel=1e-9)


@pytest.mark.parametrize("kind", ["gaussian", "poisson", "classes"])
def test_format_3_still_gives_what_it_gave(kind):
    import pandas as pd

    stored = json.loads((FIXTURES / "model-format-3.json").read_text())
    table = pd.DataFrame(stored["table"]).astype({"day": "datetime64[s]"})
    model, expected = ag.load(FIXTURES / f"model-format-3-{kind}.anova"), stored[kind]
    if kind == "classes":
        answers = model.predict_proba(table)
    else:
        answers = np.array([*model.predict(table, True), *model.predict_interval(table)])
    assert answers == pytest.approx(np.array(expected["answers"]), rel=1e-6)
    assert np.asarray(model.shap_values(table)) == pytest.approx(
        np.array(expected["shap"]), abs=1e-9
    )
    assert model.feature_importances_ == pytest.approx(expected["importances"], rel=1e-9)


def test_format_4_still_gives_what_it_gave():
    import pandas as pd

    stored = json.loads((FIXTURES / "model-format-4.json").read_text())
    table, model = pd.DataFrame(stored["table"]), ag.load(FIXTURES / "model-format-4.anova")
    answers = np.array([*model.predict(table, True), *model.predict_interval(table)])
    assert answers == pytest.approx(np.array(stored["answers"]), rel=1e-6)
    assert np.asarray(model.shap_values(table)) == pytest.approx(np.array(stored["shap"]), abs=1e-9)
    assert model.score(table, stored["y"]) == pytest.approx(stored["score"], rel=1e-9)
    assert model.validation_score_ == stored["validation_score"]
    assert model.history_ == stored["history"]


def test_format_5_still_gives_what_it_gave():
    import pandas as pd

    stored = json.loads((FIXTURES / "model-format-5.json").read_text())
    table, model = pd.DataFrame(stored["table"]), ag.load(FIXTURES / "model-format-5.anova")
    answers = np.array([*model.predict(table, True), *model.predict_interval(table)])
    assert answers == pytest.approx(np.array(stored["answers"]), rel=1e-6)
    assert np.asarray(model.shap_values(table)) == pytest.approx(np.array(stored["shap"]), abs=1e-9)


def test_models_of_the_second_release_open_even_where_it_refused_them():
    import pandas as pd

    stored = json.loads((FIXTURES / "models-a1d0a57.json").read_text())
    table = pd.DataFrame(stored["table"])
    answers = ag.load(FIXTURES / "model-a1d0a57-remarks.anova").predict(table, True)
    assert np.array(answers) == pytest.approx(np.array(stored["remarks"]), rel=1e-6)
    classifier = pickle.loads((FIXTURES / "model-a1d0a57.pickle").read_bytes())
    assert classifier.predict_proba(table) == pytest.approx(np.array(stored["chances"]), rel=1e-9)
    assert classifier.get_params()["group_on"] is None
    assert classifier.history_ == []


@given(st.floats(0.001, 0.999), st.booleans())
def test_a_cut_or_a_flipped_byte_is_noticed_or_harmless(tmp_path, share, is_cut):
    data = bytearray(SAVED.read_bytes())
    place = int(share * len(data))
    data[place] ^= 0xFF
    (tmp_path / "model").write_bytes(data[:place] if is_cut else data)
    try:
        assert ag.load(tmp_path / "model").summary() == ag.load(SAVED).summary()
        assert not is_cut
    except ValueError as error:
        assert "damaged" in str(error)


def rewritten(path, header=(), **arrays):
    members = dict(np.load(SAVED))
    text = json.dumps(json.loads(members["header"].tobytes()) | dict(header))
    np.savez(path, **members | {"header": np.frombuffer(text.encode(), np.uint8)} | arrays)


@pytest.mark.parametrize(
    ("write", "message"),
    [
        (lambda path: path.write_bytes(b""), "not an anova-gpu model"),
        (lambda path: path.write_bytes(pickle.dumps(1)), "not an anova-gpu model"),
        (lambda path: np.savez(path, a=1), "not an anova-gpu model"),
        (lambda path: rewritten(path, {"version": 99}), "version 99, newer.*upgrade"),
        (lambda path: rewritten(path, coefficients=np.ones(3)), "damaged"),
        (lambda path: rewritten(path, means=np.array([print])), "damaged.*allow_pickle"),
    ],
)
def test_other_files_are_refused(tmp_path, write, message):
    write(tmp_path / "model.npz")
    with pytest.raises(ValueError, match=message):
        ag.load(tmp_path / "model.npz")


def test_a_failed_save_keeps_the_old_file(tmp_path, monkeypatch):
    def fail(file, **_):
        file.write(b"half")
        raise OSError("disk full")

    (tmp_path / "model").write_text("old")
    monkeypatch.setattr(np, "savez", fail)
    with pytest.raises(OSError, match="disk full"):
        ag.load(SAVED).save(tmp_path / "model")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]
