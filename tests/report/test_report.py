import base64
import html
import json
import re
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
from extras import dd, given, is_installed, need, st
from sklearn.metrics import log_loss, mean_poisson_deviance, r2_score

import anova_gpu as ag
from anova_gpu.boundary.text import plain_number
from anova_gpu.features.encoder import Feature
from anova_gpu.report import page as report_page
from anova_gpu.report.bands import bands_of

LONG, SCRIPT = "MonthsSinceTheMostRecentInquiryOfAnyKind_excluding_7_days", "<script>x()</script>"


def table(rng, count):
    X = pd.DataFrame({LONG: rng.random(count), SCRIPT: rng.choice(["<b>", "a", "c"], count)})
    noise = np.where(X[SCRIPT] == "c", 0.5, 0.1) * rng.normal(size=count)
    return X.assign(price=X[LONG] * (1 + 2 * (X[SCRIPT] == "a")) + noise)


@pytest.fixture(scope="module")
def fitted():
    rows = table(np.random.default_rng(0), 1200)
    return ag.ANOVARegressor(max_coefficients=30).fit(rows[:600], "price"), rows[600:]


@pytest.fixture(scope="module")
def report(fitted):
    return ag.explain(*fitted, "price")


@pytest.fixture
def without_pictures(monkeypatch):
    need(is_installed("matplotlib"), "matplotlib")
    """They take most of a report's time."""
    monkeypatch.setattr(report_page, "picture", lambda _, about, *__: f"[{about}]")


def cells(page):
    rows = (re.findall(r"<td[^>]*>([^<]*)", row) for row in page.split("<tr>"))
    return {html.unescape(row[0]): row[1:] for row in rows if row}


def test_the_page_tells_the_quality_and_the_worst_slice(fitted, report):
    model, rows = fitted
    found = cells(report._repr_html_())
    assert found["R²"] == [f"{r2_score(rows.price, model.predict(rows)):.4f}"]
    squares, is_noisy = (rows.price - model.predict(rows)) ** 2, rows[SCRIPT] == "c"
    worst = next(name for name in found if " is " in name)
    assert f"{SCRIPT} is c" in worst
    assert float(found[worst][1][1:]) >= round(squares[is_noisy].mean() / squares.mean(), 1)


def test_it_is_one_file_in_which_text_stays_text(report, tmp_path):
    report.save(tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text()
    assert report._repr_html_() in page and "What drives price" in page
    assert "<script" not in page and "<b>" not in page and "http" not in page.split("</head>")[1]
    names = [html.unescape(own) for own in re.findall('alt="([^"]*)"', page)]
    assert {f"main effect of {SCRIPT}", f"actual against predicted along {LONG}"} <= set(names)
    assert f"interaction of {LONG} and {SCRIPT}" in names
    assert not any(b"<script" in base64.b64decode(s) for s in re.findall('base64,([^"]*)', page))


@pytest.mark.usefixtures("without_pictures")
def test_any_rows_that_predict_takes_will_do(fitted, tmp_path):
    model, rows = fitted
    rows.to_parquet(tmp_path / "rows.parquet")
    expected = ag.explain(model, rows, rows.price)._repr_html_()
    for X in (tmp_path / "rows.parquet", dd.from_pandas(rows, 3)):
        assert ag.explain(model, X, "price")._repr_html_() == expected
    bare = ag.explain(model, rows)._repr_html_()
    assert f"[mean prediction along {LONG}]" in bare and "does worst" not in bare
    with pytest.raises(ValueError, match="one entry per row"):
        ag.explain(model, rows, [1, 2])
    with pytest.raises(TypeError, match="model must be a fitted"):
        ag.explain(rows, model)


@pytest.mark.usefixtures("without_pictures")
def test_every_main_effect_is_shown_and_no_slice_by_luck(device, rng):
    X = rng.random((900, 11))
    y = X.sum(axis=1) + 0.1 * rng.normal(size=900)
    model = ag.ANOVARegressor(max_order=1, max_coefficients=40).fit(X[:600], y[:600])
    backend = ag.backends.choose_backend(device)
    page = ag.explain(model, backend.asarray(X[600:]), backend.asarray(y[600:]))._repr_html_()
    assert all(f"[main effect of x{column}]" in page for column in range(11))
    assert "No slice of these rows" in page


@pytest.mark.usefixtures("without_pictures")
def test_classes_exposures_and_weights(rng):
    X = pd.DataFrame({"x": rng.random(300), "years": rng.uniform(1, 5, 300)})
    counts, weights = rng.poisson(X.years * np.exp(X.x)), rng.random(300)
    model = ag.ANOVARegressor(family="poisson").fit(X, counts, exposure="years")
    deviance = mean_poisson_deviance(counts / X.years, model.predict(X), sample_weight=X.years)
    assert cells(ag.explain(model, X, counts)._repr_html_())["mean deviance"] == [
        plain_number(deviance)
    ]
    labels = np.where(counts > 4, "many", "few")
    model = ag.ANOVAClassifier(max_order=1).fit(X, labels)
    page = ag.explain(model, X, ["new", *labels[1:]], sample_weight=weights)._repr_html_()
    loss = log_loss(labels[1:], model.predict_proba(X[1:]), sample_weight=weights[1:])
    assert cells(page)["log loss"] == [plain_number(loss)] and "1 row(s) are left out" in page
    with pytest.raises(ValueError, match="none of the classes"):
        ag.explain(model, X, counts)


@given(st.lists(st.sampled_from([-9, np.nan, *range(30)]), min_size=1), st.integers(1, 12))
def test_bands_hold_each_row_once_and_codes_alone(values, count):
    codes = np.array(values, float)
    bands = bands_of(Feature("x", "number", codes=(-9.0,)), codes, count)
    assert (np.sum([band.rows for band in bands], axis=0) == 1).all()
    assert not any(band.low == -9 != band.high for band in bands)


# It runs in a page around the report, which itself allows no script.
MEASURE = """<iframe width=WIDTH height=800 srcdoc="PAGE" onload="
const page = contentDocument, broken = [];
const walker = page.createTreeWalker(page.querySelector('.anova'), NodeFilter.SHOW_TEXT);
while (walker.nextNode())
  for (const word of walker.currentNode.data.matchAll(/\\w+/g)) {
    const range = page.createRange();
    range.setStart(walker.currentNode, word.index);
    range.setEnd(walker.currentNode, word.index + word[0].length);
    if (range.getClientRects().length > 1) broken.push(word[0]);
  }
document.body.textContent = JSON.stringify({
  broken, width: page.documentElement.scrollWidth,
  pictures: [...page.images].map(picture => picture.naturalWidth && picture.width)})"></iframe>"""


@pytest.mark.parametrize("width", [360, 1100])
def test_in_a_browser_no_word_breaks_and_nothing_overflows(report, tmp_path, width):
    need(shutil.which("chromium"), "Chromium")
    report.save(path := tmp_path / "page.html")
    path.write_text(
        MEASURE.replace("WIDTH", str(width)).replace("PAGE", html.escape(path.read_text()))
    )
    options = ["--headless", "--no-sandbox", "--disable-background-networking", "--dump-dom"]
    command = ["chromium", *options, f"--user-data-dir={tmp_path / 'profile'}", path.as_uri()]
    dom = subprocess.run(command, capture_output=True, text=True, timeout=120, check=True).stdout
    found = json.loads(re.search(r"<body>(.*)</body>", dom, re.DOTALL)[1])
    assert found["broken"] == []
    assert found["width"] <= width
    assert min(found["pictures"]) >= 300
