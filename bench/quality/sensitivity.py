"""Sensitivity indices from few runs: beside sparse polynomial chaos and Sobol's method, and how
often their intervals hold the truth."""

import itertools
import math
import warnings
from functools import partial

import numpy as np
from joblib import Parallel, delayed
from scipy import stats

import anova_gpu as ag
from bench.harness import TURNS, Targets, options, race, seconds
from bench.problems.simulators import SIMULATORS, Simulator, true_indices

RUNS, SEEDS, NOISE = (100, 400), range(20), 0.2  # the last as a share of the output's spread
CHAOS_TERMS = 1_000  # about so many candidates, of which least angle regression picks the best


def ours(name: str, runs: int, seed: int, noise: float) -> tuple[float, float]:
    """The largest error of a total index; and the share of the intervals that hold the truth."""
    X, y = SIMULATORS[name].runs(runs, seed)
    y = y + noise * y.std() * np.random.default_rng(seed).normal(size=runs)
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        result = ag.analyze(X, y, SIMULATORS[name].laws, device="cpu")
    truth, slack = true_indices(name)
    low, high = np.stack([result.interval("first"), result.interval("total")], axis=1)
    is_held = (low - slack <= truth) & (truth <= high + slack)
    return float(np.abs(result.total - truth[1]).max()), float(is_held.mean())


def chaos(name: str, runs: int, seed: int) -> float:
    import openturns as ot

    ot.Log.Show(ot.Log.NONE)
    (X, y), marginals = SIMULATORS[name].runs(runs, seed), []
    for law in SIMULATORS[name].laws:
        if law.dist.name == "lognorm":
            marginals.append(ot.LogNormal(math.log(law.median()), law.args[0]))
        else:
            marginals.append(
                ot.Normal(*law.args) if law.dist.name == "norm" else ot.Uniform(*law.support())
            )
    basis = ot.OrthogonalProductPolynomialFactory(marginals)
    degree = next(
        p
        for p in itertools.count(1)
        if math.comb(len(marginals) + p + 1, p + 1) > 2 * CHAOS_TERMS or p == 14
    )
    selection = ot.LeastSquaresMetaModelSelectionFactory(ot.LARS(), ot.CorrectedLeaveOneOut())
    algorithm = ot.FunctionalChaosAlgorithm(
        X, y[:, None], ot.JointDistribution(marginals),
        ot.FixedStrategy(basis, math.comb(len(marginals) + degree, degree)),
        ot.LeastSquaresStrategy(selection),
    )  # fmt: skip
    algorithm.run()
    indices = ot.FunctionalChaosSobolIndices(algorithm.getResult())
    totals = [indices.getSobolTotalIndex(i) for i in range(len(marginals))]
    return float(np.abs(totals - true_indices(name)[0][1]).max())


def runs_of_sobols_method(name: str, error: float) -> int:
    """The fewest with which SALib's median error is no more; its samples double."""
    from SALib.analyze import sobol as analysis
    from SALib.sample import sobol as sampling

    simulator, count = SIMULATORS[name], len(SIMULATORS[name].laws)
    problem = {"num_vars": count, "names": list(map(str, range(count))), "bounds": [[0, 1]] * count}
    for size in 2 ** np.arange(5, 18):
        errors = []
        for seed in SEEDS[:3]:
            chances = sampling.sample(problem, int(size), calc_second_order=False, seed=seed)
            y = simulator(simulator.at(chances.clip(1e-9, 1 - 1e-9)))
            found = analysis.analyze(
                problem, y, calc_second_order=False, num_resamples=2, seed=seed
            )
            errors.append(np.abs(found["ST"] - true_indices(name)[0][1]).max())
        if np.median(errors) <= error:
            break
    return len(y)


def one_simulator(name: str) -> list[list[float]]:
    """For each number of runs: our error, the peer's, and the coverage without and with noise."""
    rows = []
    for runs in RUNS:
        clean, noisy = (
            np.array([ours(name, runs, s, noise) for s in SEEDS]) for noise in (0, NOISE)
        )
        peer = np.median([chaos(name, runs, seed) for seed in SEEDS])
        rows.append([np.median(clean[:, 0]), peer, clean[:, 1].mean(), noisy[:, 1].mean()])
    return [[*row, runs_of_sobols_method(name, row[0])] for row in rows]


def simulators(targets: Targets) -> None:
    results = np.array(Parallel(n_jobs=-1, batch_size=1)(map(delayed(one_simulator), SIMULATORS)))
    print("| function | runs | error | OpenTURNS | coverage | with noise | SALib's runs |")
    for (name, runs), row in zip(
        itertools.product(SIMULATORS, RUNS), results.reshape(-1, 5), strict=True
    ):
        print("| {} | {} | {:.2g} | {:.2g} | {:.0%} | {:.0%} | {:,.0f} |".format(name, runs, *row))
    ratio = np.exp(np.mean(np.log(results[..., 0] / results[..., 1])))
    targets.at_most("largest error of a total index over OpenTURNS', geometric mean", ratio, 0.35)
    saving = np.exp(np.mean(np.log(results[:, -1, 4] / RUNS[-1])))
    targets.at_least(f"SALib's runs for our error with {RUNS[-1]}, over those", saving, 50)
    for label, column in (("without", 2), ("with", 3)):
        coverages = 100 * results[..., column]
        targets.at_least(f"coverage {label} noise, %, the least", coverages.min(), 80)
        targets.at_least("the mean", coverages.mean(), 87)
        targets.at_most("the mean", coverages.mean(), 96)


def gradient_error(simulator: Simulator, seed: int) -> float:
    """In units of the inputs' spreads, at new points within the runs' ranges."""
    (X, y), (new, _) = simulator.runs(RUNS[-1], seed), simulator.runs(2000, seed)
    new, spreads = new[((X.min(axis=0) < new) & (new < X.max(axis=0))).all(axis=1)], X.std(axis=0)
    steps = np.diag(1e-6 * spreads)
    true = np.transpose([(simulator(new + own) - simulator(new - own)) / 2e-6 for own in steps])
    found = ag.ANOVARegressor(device="cpu").fit(X, y).gradient(new) * spreads
    return float(np.linalg.norm(found - true) / np.linalg.norm(true))


def gradients(targets: Targets) -> None:
    skewed = Simulator(
        lambda a, b, c: np.log(a) * b + np.sqrt(c),
        [stats.lognorm(0.7), stats.norm(1, 0.5), stats.gamma(3)],
    )
    heavy = Simulator(lambda a, b, c: a * b / (1 + c), [stats.lognorm(1)] * 3)
    chosen = {name: SIMULATORS[name] for name in ("borehole", "wing weight", "OTL circuit")}
    for name, simulator in (chosen | {"skewed": skewed, "heavy tails": heavy}).items():
        errors = Parallel(n_jobs=-1)(delayed(gradient_error)(simulator, seed) for seed in SEEDS)
        targets.at_most(f"{name}: the gradient's error, median, %", 100 * np.median(errors), 1)
    X = np.random.default_rng(0).random((1_000_000, 10))
    rows = {"Friedman 1": ag.datasets.friedman1(5000, seed=0)}
    rows["wing weight"] = SIMULATORS["wing weight"].runs(RUNS[-1], 0)
    for name, (runs, y) in rows.items():
        model = ag.ANOVARegressor(device="cpu").fit(runs, y)
        new = runs.min(axis=0) + X * np.ptp(runs, axis=0)
        ours, plain = race([partial(model.gradient, new), partial(model.predict, new)])
        targets.at_most(f"{name}: the time of gradient over that of predict", ours / plain, 3)


def outputs(targets: Targets) -> None:
    """Each output mixes the terms of Friedman 1 in its own way; or is a later time of a damped
    oscillation, which grows ever harder to fit."""
    rng, laws = np.random.default_rng(0), [stats.uniform()] * 10
    X = rng.random((20_000, 10))

    def time_ratio(Y: np.ndarray) -> float:
        chosen = Y[:, 0], Y[:, 9], Y[:, 19], Y
        jobs = [partial(ag.analyze, X, own, laws, device="cpu") for own in chosen]
        # In turns, but not as a race, which would give the single outputs more tries.
        *singles, many = np.min([[seconds(job) for job in jobs] for _ in range(TURNS)], axis=0)
        one = float(np.mean(singles))
        print(f"one output takes {one:.1f} s, and twenty take {many:.1f} s")
        return many / one

    terms = [np.sin(np.pi * X[:, 0] * X[:, 1]), (X[:, 2] - 0.5) ** 2, X[:, 3], X[:, 4]]
    mixes = np.transpose(terms) @ rng.normal(size=(4, 20)) + 0.05 * rng.normal(size=(20_000, 20))
    targets.at_most("the time for 20 outputs over that for one: mixes", time_ratio(mixes), 7)
    (size, damping, rate, phase), times = X.T[:4, :, None], np.linspace(0.5, 6, 20)
    swings = (1 + size) * np.exp(-damping * times / 2) * np.cos((1 + rate / 2) * times + phase)
    swings += 0.1 * swings.std(axis=0) * rng.normal(size=swings.shape)
    targets.at_most("the same for 20 times of an oscillation", time_ratio(swings), 7)


def gaussian_shapley_effects(covariance: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """Of a linear function, whose conditional means are linear too."""
    effects, pulls = np.zeros(len(slopes)), covariance @ slopes
    for order in map(list, itertools.permutations(range(len(slopes)))):
        whitened = np.linalg.solve(
            np.linalg.cholesky(covariance[np.ix_(order, order)]), pulls[order]
        )
        effects[order] += whitened**2
    return effects / effects.sum()


def correlated(targets: Targets) -> None:
    errors = []
    for seed in range(10):
        rng, count = np.random.default_rng(seed), 3 + seed % 4
        mix, slopes = np.eye(count) + 0.6 * rng.normal(size=(count, count)), rng.normal(size=count)
        X = rng.normal(size=(3000, count)) @ mix.T
        found = ag.analyze(X, X @ slopes, device="cpu").shapley
        errors.append(np.abs(found - gaussian_shapley_effects(mix @ mix.T, slopes)).max())
    print(f"Shapley effects of correlated Gaussian inputs, largest errors: {np.round(errors, 3)}")
    targets.at_most("the worst of them", max(errors), 0.02)


if __name__ == "__main__":
    parts = simulators, correlated, gradients, outputs
    arguments, targets = options(__doc__, *(part.__name__ for part in parts)), Targets()
    for part in parts:
        if part.__name__ in arguments.only:
            part(targets)
    targets.exit()
