"""Speed beside pyANOVAapprox: one forward plus adjoint product, and the California fit (--data)."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
import pyANOVAapprox
import pyGroupedTransforms

import anova_gpu as ag
from bench.harness import Targets, on_device, options, seconds
from bench.problems.paper_recipes import REAL, load_scaled
from bench.problems.real_data import DATA_SETS


def products(bandwidths: tuple[int, int], target: float, device: str, targets: Targets) -> None:
    rng = np.random.default_rng(0)
    X = rng.random((100000, 10))
    y = rng.normal(size=100000)
    terms = ag.Terms.up_to(10, bandwidths)
    F, values = ag.GroupedTransform(X, terms, device=device), on_device(y, device)
    ours = seconds(lambda: F @ (F.H @ values), device, repeats=10)

    # Their cosine transform takes nodes in [0, 1/2].
    peer = pyGroupedTransforms.GroupedTransform("cos", X / 2, d=10, ds=2, N=np.array(bandwidths))
    results = []
    theirs = seconds(lambda: results.append(peer * (peer.H * y)), repeats=2)
    np.testing.assert_allclose(results[0], F @ (F.H @ y), atol=1e-5 * abs(results[0]).max())
    targets.at_least(f"{bandwidths}: {theirs:.2f} s over our {ours:.4f} s", theirs / ours, target)


def california(folder: Path, device: str, targets: Targets) -> None:
    data_set, recipe = DATA_SETS["california"], REAL["california"]
    X, y = load_scaled("california", folder)
    train, test = data_set.split(len(y), 0)
    terms, alpha = recipe.model(), float(recipe.alpha)
    fits: list[Callable[[np.ndarray], np.ndarray]] = []

    def fit_ours() -> None:
        fits.append(ag.approximate(X[train], y[train], terms, alpha=alpha, device=device))

    def fit_theirs() -> None:
        peer = pyANOVAapprox.approx(X[train], y[train], U=[(), *terms], N=[(), *terms.values()])
        peer.approximate(lam=alpha, max_iter=200, solver="lsqr")
        fits.append(lambda nodes: peer.evaluate(lam=alpha, X=nodes))

    ours, theirs = seconds(fit_ours, device, repeats=4), seconds(fit_theirs)
    errors = [data_set.error(y[test], fit(X[test])) for fit in (fits[-1], fits[0])]
    label = (
        f"California: {theirs:.1f} s (RMSE {errors[0]:.5f}) over our {ours:.3f} s ({errors[1]:.5f})"
    )
    targets.at_least(label, theirs / ours, 100)


if __name__ == "__main__":
    arguments, targets = options(__doc__, needs_data=True), Targets()
    products((16, 8), 579, arguments.device, targets)
    products((64, 32), 75, arguments.device, targets)
    if arguments.data:
        california(arguments.data, arguments.device, targets)
    targets.exit()
