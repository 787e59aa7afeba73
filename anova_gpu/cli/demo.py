"""`anova-gpu demo`: the main job on a synthetic data set and two real ones."""

from argparse import Namespace

import numpy as np
from sklearn.datasets import load_breast_cancer, load_diabetes
from sklearn.metrics import log_loss, root_mean_squared_error
from sklearn.model_selection import train_test_split

import anova_gpu as ag
from anova_gpu.boundary.text import ranked_table


def run(arguments: Namespace) -> None:
    _friedman(arguments.device)
    _diabetes(arguments.device)
    _breast_cancer(arguments.device)


def _friedman(device: str) -> None:
    X, y = ag.datasets.friedman1(200, seed=0)
    X_test, y_test = ag.datasets.friedman1(1000, seed=1)
    fitted = ag.approximate(X, y, ag.Terms.up_to(10, (4, 2)), alpha=3, device=device)
    fitted = ag.approximate(X, y, ag.Terms(ag.drop_variables(fitted, 0.02), (6, 4)), device=device)
    fitted = ag.approximate(X, y, fitted.active_terms(0.02), device=device)
    automatic = ag.ANOVARegressor(device=device).fit(X, y)
    by_hand, untuned = (np.mean((f(X_test) - y_test) ** 2) for f in (fitted, automatic.predict))
    print("== Friedman 1: 200 noisy rows, of whose 10 variables only the first 5 matter ==\n")
    print(
        f"test MSE {by_hand:.2f} by the paper's steps, {untuned:.2f} with no tuning (the noise "
        "alone gives 1)"
    )
    print(fitted.summary())


def _diabetes(device: str) -> None:
    data = load_diabetes(scaled=False)
    X, X_test, y, y_test = train_test_split(data.data, data.target, random_state=0)
    model = ag.ANOVARegressor(device=device).fit(X, y)
    error = root_mean_squared_error(y_test, model.predict(X_test))
    print("\n== Diabetes (Efron, Hastie, Johnstone and Tibshirani): 442 patients, no tuning ==\n")
    print(f"test RMSE {error:.1f} (the mean alone gives {np.std(y_test):.1f})")
    print(
        "\n".join(
            ranked_table(["column", "importance"], data.feature_names, [model.feature_importances_])
        )
    )


def _breast_cancer(device: str) -> None:
    data, means = load_breast_cancer(), slice(10)
    labels = data.target_names[data.target]
    X, X_test, y, y_test = train_test_split(data.data[:, means], labels, random_state=0)
    model = ag.ANOVAClassifier(device=device).fit(X, y)
    print("\n== Breast cancer (Wolberg, Street and Mangasarian): 569 diagnoses, no tuning ==\n")
    loss = log_loss(y_test, model.predict_proba(X_test))
    print(f"test accuracy {model.score(X_test, y_test):.1%}, log loss {loss:.3f}")
    ranked = model._model.ranking()
    names = [" + ".join(data.feature_names[c].removeprefix("mean ") for c in own) for own in ranked]
    shares = np.array(list(ranked.values()))
    print(
        "\n".join(
            ranked_table(["column, or columns that go together", "importance"], names, [shares])
        )
    )
