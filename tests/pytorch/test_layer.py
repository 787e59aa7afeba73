import copy
import doctest
import io
from pathlib import Path

import numpy as np
import pytest
import torch
from dense import relative_error

import anova_gpu as ag
import anova_gpu.torch as agt

TERMS = ag.Terms.up_to(3, (6, 4))


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.mark.parametrize("basis", ["cos", ["exp", "normal", "cheb"]], ids=str)
@pytest.mark.parametrize("n_outputs", [None, 1, 2])
def test_a_layer_moves_is_stored_and_becomes_an_expansion_and_back(basis, n_outputs):
    layer, nodes = agt.ANOVALayer(TERMS, basis, n_outputs), torch.rand(20, 3)
    values = layer(nodes).detach()
    assert values.shape == (20, *[n_outputs] * bool(n_outputs)) and values.std() > 0.01
    assert list(layer.state_dict()) == ["coefficients"]

    loaded, file = agt.ANOVALayer(TERMS, basis, n_outputs), io.BytesIO()
    loaded.load_state_dict(layer.state_dict())
    torch.save(layer, file)
    file.seek(0)
    back = agt.ANOVALayer.from_expansion(layer.to_expansion())
    for twin in (loaded, back, copy.deepcopy(layer), torch.load(file, weights_only=False)):
        assert torch.equal(twin(nodes), values)
    assert relative_error(layer.to_expansion()(nodes.numpy()), values.numpy()) < 1e-6

    wide = layer.to(torch.float64)(nodes).detach()
    assert wide.real.dtype == torch.float64 and relative_error(wide.numpy(), values.numpy()) < 1e-5
    f, weights = layer.to_expansion(), ag.sobolev_weights(TERMS, 1.5, basis)
    assert layer.sobolev_penalty(1.5).item() == pytest.approx(
        (weights @ abs(f.coefficients) ** 2).sum()
    )
    f.coefficients[:] = 0
    assert torch.equal(layer(nodes), wide)
    assert layer.to("meta")(nodes.to("meta")).shape == values.shape


def test_training_ends_at_the_ridges_solution_and_has_its_indices():
    X, y = ag.datasets.friedman1(400, seed=0)
    terms = ag.Terms.hyperbolic_cross(5, 6, order=2)
    layer = agt.ANOVALayer(terms, dimension=10, dtype=torch.float64)
    search = torch.optim.LBFGS(layer.parameters(), max_iter=300, line_search_fn="strong_wolfe")

    def loss():
        search.zero_grad()
        total = (layer(torch.tensor(X)) - torch.tensor(y)).square().sum()
        (total := total + 0.1 * layer.sobolev_penalty()).backward()
        return total

    search.step(loss)
    expected = ag.approximate(X, y, terms, alpha=0.1, penalty=ag.sobolev_weights(terms))
    assert relative_error(layer.to_expansion()(X), expected(X)) < 1e-6
    assert np.allclose(layer.to_expansion().ranking(), expected.ranking(), atol=1e-5)


def test_a_network_compiles_whole_and_is_exported(gxx):
    head = agt.ANOVALayer(ag.Terms.hyperbolic_cross(3, 6), n_outputs=2)
    network, x = (
        torch.nn.Sequential(torch.nn.Linear(5, 3), torch.nn.Sigmoid(), head),
        torch.randn(9, 5),
    )

    def loss(x):
        return network(x).square().sum() + head.sobolev_penalty(0.5)

    torch.testing.assert_close(
        torch.autograd.grad(torch.compile(loss, fullgraph=True)(x), network.parameters()),
        torch.autograd.grad(loss(x), network.parameters()),
    )
    torch.testing.assert_close(torch.export.export(network, (x,)).module()(x), network(x))
    with torch.autocast("cpu"):
        assert network(x).dtype == torch.float32


def test_bad_arguments_are_refused():
    complex_cosines = ag.Expansion(TERMS, np.ones(43) * 1j)
    for job, error, message in [
        (lambda: agt.ANOVALayer([(0,)]), TypeError, "Terms object"),
        (lambda: agt.ANOVALayer(TERMS, "sin"), ValueError, "basis must be one of"),
        (lambda: agt.ANOVALayer(TERMS, None), ValueError, "basis must be one of"),
        (lambda: agt.ANOVALayer(TERMS, n_outputs=0), ValueError, "n_outputs"),
        (lambda: agt.ANOVALayer(TERMS, dimension=2), ValueError, "names variable 2"),
        (lambda: agt.ANOVALayer(TERMS, dtype=torch.complex64), ValueError, "real type"),
        (lambda: agt.ANOVALayer(TERMS, dimension=4)(torch.rand(2, 3)), ValueError, "4 variables"),
        (lambda: agt.ANOVALayer.from_expansion(complex_cosines), ValueError, "two outputs"),
        (lambda: agt.ANOVALayer.from_expansion(TERMS), TypeError, "must be an Expansion"),
    ]:
        with pytest.raises(error, match=message):
            job()


def test_the_public_names_are_in_the_reference_and_their_examples_run():
    reference = (Path(__file__).parents[2] / "docs" / "reference" / "torch.md").read_text()
    assert all(f"::: anova_gpu.torch.{name}\n" in reference for name in agt.__all__)
    methods = [own for name, own in vars(agt.ANOVALayer).items() if not name.startswith("_")]
    scope, runner = {"ag": ag, "agt": agt, "np": np, "torch": torch}, doctest.DocTestRunner()
    for own in [agt.transform, agt.ANOVALayer, *methods]:
        test = doctest.DocTestParser().get_doctest(own.__doc__ or "", scope, own.__name__, None, 0)
        assert not runner.run(test, clear_globs=False).failed
        scope = test.globs
    assert runner.tries > 10
