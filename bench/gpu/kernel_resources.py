"""Registers, shared memory, spills and slow instructions of the CUDA kernels. Needs no GPU."""

from bench.gpu.nvrtc import architectures, resources, slow_instructions
from bench.harness import Targets

CONSUMER_CARDS = (75, 86, 89, 120)
# What a float32 product by gridding spends its time in.
GRID_LOOPS = (
    *(f"{name}<float>" for name in ("step", "weigh")),
    *(f"{name}<float, {width}>" for name in ("gather", "scatter") for width in (4, 8)),
)

if __name__ == "__main__":
    targets, reports = Targets(), {sm: resources(sm) for sm in architectures()}
    print(f"{'registers':<28}" + "".join(f"{f'sm_{sm}':>8}" for sm in reports) + "  shared bytes")
    for instance, first in reports[min(reports)].items():
        registers = "".join(f"{report[instance].registers:>8}" for report in reports.values())
        print(f"{instance:<28}{registers}{first.shared_bytes:>14}")
    local = max(used.local_bytes for report in reports.values() for used in report.values())
    targets.at_most("bytes of stack or spills in the worst kernel", local, 0)
    for instance in GRID_LOOPS:
        slow = max(len(slow_instructions(sm, "grid.cu", instance)) for sm in CONSUMER_CARDS)
        targets.at_most(f"64-bit arithmetic and conversions in {instance}", slow, 0)
    targets.exit()
