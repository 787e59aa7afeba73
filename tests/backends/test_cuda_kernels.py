"""The CUDA C source: through NVRTC, and on the emulator with mistakes planted in it."""

import re

import dense
import numpy as np
import pytest
from emulated import compiler
from extras import need

import anova_gpu as ag
from anova_gpu.backends.cuda import kernels, stages
from anova_gpu.series.layout import lay_out
from bench.gpu import nvrtc
from bench.gpu.kernel_resources import GRID_LOOPS


@pytest.mark.parametrize("architecture", [70, 90, 120])  # python -m bench kernel_resources has all
def test_nvrtc_compiles_every_instance_within_the_cards_limits(cupy_wheels, architecture):
    need(architecture in nvrtc.architectures(), "the NVRTC of CUDA 12, for sm_70")
    report = nvrtc.resources(architecture)
    assert list(report) == [name for _, names in kernels.MODULES for name in names]
    for used in report.values():
        assert used.shared_bytes <= 48 * 1024
        assert used.registers * stages.THREADS <= 65_536


@pytest.mark.parametrize(("file", "names"), kernels.MODULES)
def test_the_signatures_that_launches_are_checked_against_are_nvrtcs(cupy_wheels, gxx, file, names):
    ptx, _, symbols = nvrtc.compile_kernels("compute_80", file, names)
    emulated = compiler.build(kernels.source(file), kernels.OPTIONS, names)
    for instance, symbol in symbols.items():
        widths = re.findall(rf"\.param \.[a-z](\d+) [^\n]*{symbol}_param_\d+[,\n]", ptx.decode())
        signature = emulated[instance].signature
        assert widths == ["64" if kind[0] in "*&" else kind[-2:] for kind in signature]


@pytest.mark.parametrize("instance", GRID_LOOPS)
def test_the_float32_grid_kernels_have_no_slow_instructions(cupy_wheels, instance):
    need(nvrtc.disassembler(), "nvdisasm")
    assert nvrtc.slow_instructions(89, "grid.cu", instance) == []


def test_slow_instructions_are_seen_where_they_are(cupy_wheels):
    need(nvrtc.disassembler(), "nvdisasm")
    assert {"DFMA", "F2I.S64.F64"} <= set(
        nvrtc.slow_instructions(89, "grid.cu", "scatter<double, 4>")
    )


def apply_with(monkeypatch, old, new):
    monkeypatch.setattr(compiler, "FLAGS", f"{compiler.FLAGS} -O0")  # it is built for one launch
    source = kernels.source
    assert old in source("direct.cu")
    monkeypatch.setattr(kernels, "source", lambda file: source(file).replace(old, new, 1))
    X, terms = np.random.default_rng(0).random((33, 3)), ag.Terms.up_to(3, (12, 5))
    ag.GroupedTransform(X, terms, method="direct", device="cuda").normal(np.ones(terms.size))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("__syncthreads();\n        T subtotal", "T subtotal", "order of the threads"),
        ("__syncthreads();\n        if ((first_node", "if ((first_node", "order of the threads"),
        (
            "__syncthreads();\n    if (warp == 0",
            "if (lane) __syncthreads();\nif (warp == 0",
            "only some",
        ),
        ("node < end ? angles[", "node <= end ? angles[", "out of bounds"),
        (
            "segments[stage.first_segment + s]",
            "segments[stage.first_segment + s - 1]",
            "out of bounds",
        ),
        ("scales[lane] *", "scales[lane + 1] *", "out of bounds"),
        ("int n_parts,", "long long n_parts,", "argument 8 does not fit"),
    ],
)
def test_the_emulator_catches_a_planted_mistake(emulated, monkeypatch, old, new, message):
    with pytest.raises(compiler.KernelError, match=message):
        apply_with(monkeypatch, old, new)


def test_the_emulator_poisons_shared_memory(emulated, monkeypatch):
    source = kernels.source("direct.cu").replace("T total = 0;", "T total = 0 * table[TABLE - 1];")
    monkeypatch.setattr(kernels, "source", lambda _: source)
    assert np.isnan(ag.GroupedTransform([[0.5]], ag.Terms({}), device="cuda") @ [1.0]).all()


def test_strips_of_high_order_that_overflow_a_stage_are_split(gpu, rng):
    terms = ag.Terms([(*range(8 * i, 8 * i + 8), 40) for i in range(5)], 2)
    X, c = rng.random((35, 41)), rng.normal(size=terms.size)
    assert len(stages.schedule(lay_out(terms, ["cos"] * 41)).stages) > 1
    F, D = ag.GroupedTransform(X, terms, device=gpu.name), dense.matrix(X, terms)
    assert dense.relative_error(F.normal(c), D.T @ D @ c) < 1e-13
