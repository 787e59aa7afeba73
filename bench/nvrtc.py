"""Compiles the kernels as `cupy.RawModule` would, with no GPU, and reads the compiler's report."""

import re
from typing import NamedTuple

from anova_gpu.backends.cuda.kernels import MODULES, OPTIONS, source

ARCHITECTURES = (70, 75, 80, 86, 89, 90, 100, 120)


class Resources(NamedTuple):
    registers: int
    shared_bytes: int
    local_bytes: int  # the stack frame and spills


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
