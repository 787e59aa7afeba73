"""`anova-gpu demo`: the main job on a synthetic and a real data set."""

import numpy as np

import anova_gpu as ag


def run(device: str) -> None:
    _friedman(device)
    _diabetes(device)


def _friedman(device: str) -> None:
    print("== Friedman 1: 200 noisy rows, of whose 10 variables only the first 5 matter ==\n")
    X, y = ag.datasets.friedman1(200, seed=0)
    X_test, y_test = ag.datasets.friedman1(1000, seed=1)
    fitted = ag.approximate(X, y, ag.Terms.up_to(10, (4, 2)), alpha=3, device=device)
    fitted = ag.approximate(X, y, ag.Terms(ag.drop_variables(fitted, 0.02), (6, 4)), device=device)
    fitted = ag.approximate(X, y, fitted.active_terms(0.02), device=device)
    print(fitted.summary())
    print(f"\ntest MSE {np.mean((fitted(X_test) - y_test) ** 2):.2f} (the noise alone gives 1)\n")


def _diabetes(device: str) -> None:
    from sklearn.datasets import load_diabetes
    from sklearn.model_selection import train_test_split
    from sklearn.preprocessing import minmax_scale

    print("== Diabetes (Efron, Hastie, Johnstone and Tibshirani): 442 patients ==\n")
    data = load_diabetes()
    X, X_test, y, y_test = train_test_split(minmax_scale(data.data), data.target, random_state=0)
    fitted = ag.cross_validate(X, y, ag.Terms.up_to(10, (4, 2)), device=device).best
    print(fitted.summary(data.feature_names))
    print(f"\ntest RMSE {np.mean((fitted(X_test) - y_test) ** 2) ** 0.5:.1f}")
