"""`transform` beside dense formulas, finite differences and PyTorch's own checks of operators."""

import subprocess
import sys
from types import SimpleNamespace

import dense
import numpy as np
import pytest
import torch
from dense import random_like, relative_error
from torch.autograd import forward_ad, gradcheck, gradgradcheck

import anova_gpu as ag
import anova_gpu.torch as agt
from anova_gpu.backends import CPU, choose_backend, move
from anova_gpu.torch import crossing, operators
from anova_gpu.torch.series import describe, series_of

BASES = ["cos", "cheb", "normal", "exp", ("cheb", "exp", "normal")]
TERMS = ag.Terms({(0,): 6, (2,): 2, (0, 1): (4, 2), (0, 1, 2): (2, 2, 4)})


def tensors(rng, terms, basis, outputs=(), rows=5):
    X = rng.uniform(0.05, 0.95, (rows, 3))
    c = random_like(rng, (terms.size, *outputs), "exp" in basis)
    return torch.tensor(X, requires_grad=True), torch.tensor(c, requires_grad=True)


def by_formula(X, c, v, terms, basis):
    """F c, and the gradients of Re(v^H F c) in the nodes and in the coefficients."""
    k = ag.Expansion(terms, c, basis, dimension=X.shape[1]).frequencies
    F = dense.at_frequencies(X, k, basis)
    slopes = (dense.at_frequencies(X, k, basis, own) @ c * v.conj() for own in range(X.shape[1]))
    in_nodes = np.column_stack([own.real.reshape(len(X), -1).sum(axis=1) for own in slopes])
    return F @ c, in_nodes, F.conj().T @ v


@pytest.mark.parametrize("basis", BASES, ids=str)
@pytest.mark.parametrize("outputs", [(), (1,), (3,)])
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-12), (torch.float32, 1e-5)])
@pytest.mark.parametrize("place", ["cpu", pytest.param("cuda", marks=pytest.mark.gpu)])
def test_values_and_gradients_match_the_formula(rng, basis, outputs, dtype, tolerance, place):
    if place == "cuda" and not torch.cuda.is_available():
        pytest.skip("needs a PyTorch with CUDA")
    X, c = (own.detach().numpy() for own in tensors(rng, TERMS, basis, outputs, 40))
    X[:2] = [[0], [1]]
    v = random_like(rng, (40, *outputs), "exp" in basis)
    kind = dtype.to_complex() if "exp" in basis else dtype
    nodes = torch.tensor(X, dtype=dtype).to(place).requires_grad_()
    coefficients = torch.tensor(c, dtype=kind).to(place).requires_grad_()
    values = agt.transform(nodes, coefficients, TERMS, basis)
    slopes = torch.autograd.grad(
        values, [nodes, coefficients], torch.tensor(v, dtype=kind).to(place)
    )
    assert [own.dtype for own in (values, *slopes)] == [kind, dtype, kind]
    for own, expected in zip((values, *slopes), by_formula(X, c, v, TERMS, basis), strict=True):
        assert own.device == nodes.device
        assert relative_error(own.numpy(force=True), expected) < tolerance


@pytest.mark.parametrize("basis", BASES, ids=str)
@pytest.mark.parametrize("outputs", [(), (2,)])
@pytest.mark.parametrize("is_cross", [False, True])
def test_gradcheck_and_gradgradcheck_pass(rng, basis, outputs, is_cross):
    terms = ag.Terms.hyperbolic_cross(3, (4, 3), basis=basis) if is_cross else TERMS
    nodes, coefficients = tensors(rng, terms, basis, outputs, 3)
    assert gradcheck(lambda x, c: agt.transform(x, c, terms, basis), (nodes, coefficients))
    assert gradgradcheck(
        lambda c: agt.transform(nodes, c, terms, basis).abs(), coefficients, fast_mode=True
    )


def test_the_gradient_in_the_coefficients_can_be_differentiated_in_the_nodes(rng):
    nodes, coefficients = tensors(rng, TERMS, "exp")

    def gradient(x):
        loss = agt.transform(x, coefficients, TERMS, "exp").abs().square().sum()
        return torch.autograd.grad(loss, coefficients, create_graph=True)[0]

    assert gradcheck(gradient, nodes)


def test_what_is_not_supported_raises(rng):
    nodes, coefficients = tensors(rng, TERMS, "cos")
    values = agt.transform(nodes, coefficients, TERMS)
    (slopes,) = torch.autograd.grad(values.sum(), nodes, create_graph=True)
    with pytest.raises(NotImplementedError, match="gradient in the nodes again"):
        slopes.square().sum().backward()
    for job in (
        lambda: torch.func.jvp(lambda x: agt.transform(x, coefficients, TERMS), (nodes,), (nodes,)),
        lambda: torch.func.jacfwd(lambda c: agt.transform(nodes, c, TERMS))(coefficients),
    ):
        with pytest.raises(NotImplementedError, match="forward-mode"):
            job()
    with forward_ad.dual_level(), pytest.raises(NotImplementedError, match="forward-mode"):
        torch.autograd.grad(values, coefficients, forward_ad.make_dual(values, values))


@pytest.mark.parametrize("basis", ["cos", "exp"])
def test_large_products_take_other_engines_within_the_accuracy(rng, basis):
    terms = ag.Terms({(0,): 100, (0, 1): 60, (1, 2): 60})
    nodes, coefficients = tensors(rng, terms, basis, rows=20_000)
    values = agt.transform(nodes, coefficients, terms, basis, accuracy=1e-6)[:100]
    slopes = torch.autograd.grad(values.real.sum(), [nodes, coefficients])
    X, c = nodes.detach().numpy()[:100], coefficients.detach().numpy()
    expected = by_formula(X, c, np.ones(100), terms, basis)
    for own, exact in zip((values, slopes[0][:100], slopes[1]), expected, strict=True):
        assert 1e-12 < relative_error(own.detach().numpy(), exact) < 1e-5


def test_any_layout_of_the_tensors_is_taken_and_left_unchanged(rng):
    X, c = rng.random((2, 4, 6)), random_like(rng, (2, TERMS.size), True)
    nodes, coefficients = torch.tensor(X)[..., ::2], torch.tensor(c).T.conj()
    for basis in ("cos", "exp"):
        values = agt.transform(nodes, coefficients, TERMS, basis)
        expected = dense.matrix(X[..., ::2].reshape(-1, 3), TERMS, basis) @ c.T.conj()
        assert relative_error(values.numpy(), expected.reshape(2, 4, 2)) < 1e-13
    assert np.array_equal(nodes, X[..., ::2]) and np.array_equal(coefficients.conj(), c.T)
    assert agt.transform(nodes[0, 0].half(), torch.ones(TERMS.size), TERMS).shape == ()
    assert agt.transform(nodes, torch.ones(TERMS.size), TERMS).dtype == torch.float64


@pytest.mark.parametrize(("rows", "terms"), [(0, TERMS), (4, ag.Terms({}))])
def test_no_rows_and_no_terms_give_gradients_of_zero(rng, rows, terms):
    nodes, coefficients = tensors(rng, terms, "cos", (2,), rows)
    agt.transform(nodes, coefficients, terms).sum().backward()
    assert nodes.grad.shape == (rows, 3) and not nodes.grad.any()
    assert coefficients.grad[0].tolist() == [rows, rows] and not coefficients.grad[1:].any()


def test_bad_input_is_refused():
    nodes, c = torch.rand(4, 3), torch.ones(TERMS.size)
    for arguments, error, message in [
        ((nodes.numpy(), c, TERMS), TypeError, "nodes must be a tensor"),
        ((nodes, c, [(0,)]), TypeError, "Terms object"),
        ((nodes, c[1:], TERMS), ValueError, r"coefficients must have shape \(13,\)"),
        ((nodes + 1, c, TERMS), ValueError, "outside the domain"),
        ((nodes * torch.nan, c, TERMS), ValueError, "NaN at row 0"),
        ((nodes[:, :2], c, TERMS), ValueError, "only 2 columns"),
        ((nodes, c, TERMS, "sin"), ValueError, "basis must be one of"),
        ((nodes, c, TERMS, None), ValueError, "basis must be one of"),
        ((nodes, c, TERMS, ["cos"]), ValueError, "1 entries for 3 variables"),
        ((nodes, c.to("meta"), TERMS), ValueError, "one device"),
    ]:
        with pytest.raises(error, match=message):
            agt.transform(*arguments)


@pytest.mark.parametrize(("basis", "outputs"), [("cos", ()), ("normal", (1,)), ("exp", (2,))])
def test_the_operators_pass_opcheck(rng, basis, outputs):
    (nodes, coefficients), text = tensors(rng, TERMS, basis, outputs), describe(TERMS, basis, 1e-9)
    values, angles = (own.detach() for own in operators.forward(nodes, coefficients, text))
    constants = nodes.detach(), angles, coefficients.detach(), values
    for operator, arguments in [
        (operators.forward, (nodes, coefficients)),
        (operators.adjoint, (nodes, angles, values.clone().requires_grad_())),
        (operators.node_gradient, constants),
    ]:
        assert set(torch.library.opcheck(operator, (*arguments, text)).values()) == {"SUCCESS"}


def test_a_compiled_function_follows_its_terms_and_shapes(rng):
    def loss(x, c, terms):
        return agt.transform(torch.sigmoid(x), c, terms, ["cos", "cheb", "cos"]).square().sum()

    compiled = torch.compile(loss, fullgraph=True, dynamic=True, backend="aot_eager")
    for terms, rows in [(ag.Terms({(0,): 5}), 4), (ag.Terms({(1,): 5}), 4), (TERMS, 9), (TERMS, 6)]:
        given = tensors(rng, terms, "cos", rows=rows)
        torch.testing.assert_close(
            torch.autograd.grad(compiled(*given, terms), given),
            torch.autograd.grad(loss(*given, terms), given),
        )


def test_the_package_does_not_import_torch_and_tells_how_to_get_it():
    code = "import sys, anova_gpu as ag; ag.ANOVARegressor; assert 'torch' not in sys.modules;"
    code += "sys.modules['torch'] = None; import anova_gpu.torch"
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert 'pip install ".[torch]"' in result.stderr.splitlines()[-1]


class CardTensor:
    """All that the operators ask of a CUDA tensor, around an array of the emulated card."""

    def __init__(self, array):
        self.array, self.shape, self.ndim = array, array.shape, array.ndim
        self.device = torch.device("cuda", array.device.id)

    def __len__(self):
        return self.shape[0]

    def __dlpack__(self):
        return self.array

    def detach(self):
        return self


@pytest.mark.parametrize("basis", ["normal", "exp"])
def test_on_a_card_the_work_stays_there_and_on_the_current_stream(
    emulated, monkeypatch, rng, basis
):
    stream = SimpleNamespace(cuda_stream=1234)
    card_torch = SimpleNamespace(
        from_dlpack=CardTensor, cuda=SimpleNamespace(current_stream=lambda device: stream)
    )
    monkeypatch.setattr(crossing, "torch", card_torch)
    backend, text = choose_backend("cuda:1"), describe(TERMS, basis, 1e-9)
    X, c = (own.detach().numpy() for own in tensors(rng, TERMS, basis, (2,), 40))
    v = random_like(rng, (40, 2), basis == "exp")
    nodes, coefficients, weights = (CardTensor(move(own, backend)) for own in (X, c, v))

    def step():
        values, angles = operators.evaluate(nodes, coefficients, text)
        in_nodes = operators.pull_to_nodes(nodes, angles, coefficients, weights, text)
        return values, in_nodes, operators.pull_to_coefficients(nodes, angles, weights, text)

    step()
    emulated.counts.clear()
    emulated.launches.clear()
    results = step()
    series_of.cache_clear()
    assert not emulated.counts["uploads"] and emulated.counts["downloaded_bytes"] <= 16
    assert {own[1:] for own in emulated.launches} == {(1, 1234)}
    for own, expected in zip(results, by_formula(X, c, v, TERMS, basis), strict=True):
        assert own.array.flags.c_contiguous
        assert relative_error(move(own.array, CPU), expected) < 1e-12


@pytest.mark.gpu
def test_cuda_tensors_cross_without_a_copy_on_the_current_stream():
    if not torch.cuda.is_available():
        pytest.skip("needs a PyTorch with CUDA")
    tensor = torch.ones(5, 3).cuda()
    for stream in (torch.cuda.Stream(), torch.cuda.default_stream()):
        with torch.cuda.stream(stream), crossing.backend_of(tensor) as backend:
            assert backend.xp.cuda.get_current_stream().ptr == stream.cuda_stream
            array = crossing.to_array(tensor, backend)
            assert (
                array.data.ptr == crossing.to_tensor(array, backend).data_ptr() == tensor.data_ptr()
            )
