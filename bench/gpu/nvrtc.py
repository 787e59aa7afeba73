"""Compiles the kernels as `cupy.RawModule` would, with no GPU, and reads the compiler's report."""

import re
import shutil
import subprocess
import tempfile
from importlib import metadata
from pathlib import Path
from typing import NamedTuple

from anova_gpu.backends.cuda.kernels import MODULES, OPTIONS, source

_ARCHITECTURES = (70, 75, 80, 86, 89, 90, 100, 120)
# Arithmetic in float64, and conversions to or from 64 bits. Consumer cards do two a clock on each
# multiprocessor, beside 128 in float32.
_SLOW = re.compile(r"D(ADD|MUL|FMA|SETP|MNMX)\b|(F2F|F2I|I2F|FRND|MUFU)\S*64")


class Resources(NamedTuple):
    registers: int
    shared_bytes: int
    local_bytes: int  # the stack frame and spills


def architectures() -> list[int]:
    """Those that the NVRTC at hand knows: CUDA 13 has dropped sm_70."""
    from cupy.cuda import nvrtc

    return [sm for sm in _ARCHITECTURES if sm in nvrtc.getSupportedArchs()]


def compile_kernels(
    target: str, file: str, instances: tuple[str, ...]
) -> tuple[bytes, str, dict[str, str]]:
    """For "sm_80" machine code, for "compute_80" PTX; the log; and each instance's symbol."""
    from cupy._core.core import assemble_cupy_compiler_options
    from cupy.cuda import nvrtc

    program = nvrtc.createProgram(source(file), file, (), ())
    try:
        for instance in instances:
            nvrtc.addNameExpression(program, instance)
        extra = ("-ftz=true", "--device-as-default-execution-space", f"-arch={target}")
        report = ("--ptxas-options=-v",) if target.startswith("sm") else ()
        try:
            nvrtc.compileProgram(program, assemble_cupy_compiler_options(OPTIONS) + extra + report)
        except nvrtc.NVRTCError as error:
            raise RuntimeError(nvrtc.getProgramLog(program)) from error
        code = nvrtc.getCUBIN(program) if report else nvrtc.getPTX(program)
        symbols = {instance: nvrtc.getLoweredName(program, instance) for instance in instances}
        return code, nvrtc.getProgramLog(program), symbols
    finally:
        nvrtc.destroyProgram(program)


def resources(architecture: int) -> dict[str, Resources]:
    found = {}
    for module in MODULES:
        _, log, symbols = compile_kernels(f"sm_{architecture}", *module)
        for instance, symbol in symbols.items():
            pattern = (
                rf"properties for {symbol}.*?(\d+) bytes stack frame, (\d+) bytes spill stores"
                r".*?Used (\d+) registers(?:[^\n]*?(\d+) bytes smem)?"
            )
            figures = re.findall(pattern, log, re.DOTALL)[0]
            stack, spills, registers, shared = (int(figure or 0) for figure in figures)
            found[instance] = Resources(registers, shared, stack + spills)
    return found


def disassembler() -> str | None:
    for wheel in metadata.distributions(name="nvidia-cuda-nvdisasm"):
        return next(str(file.locate()) for file in wheel.files or () if file.name == "nvdisasm")
    return shutil.which("nvdisasm")


def slow_instructions(architecture: int, file: str, instance: str) -> list[str]:
    """The 64-bit ones in the kernel's machine code."""
    code = compile_kernels(f"sm_{architecture}", file, (instance,))[0]
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "kernel.cubin")
        path.write_bytes(code + b"\0")  # CuPy drops the last byte, as if the code were text
        command = [disassembler() or "nvdisasm", "--print-code", str(path)]
        listing = subprocess.run(command, check=True, capture_output=True, text=True).stdout
    instructions = re.findall(r"\*/\s+(?:@\S+\s+)?([A-Z][\w.]+)", listing)
    return [name for name in instructions if _SLOW.match(name)]
