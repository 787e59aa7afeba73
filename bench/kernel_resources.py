"""Registers, shared memory and spills of every CUDA kernel, by NVRTC. Needs no GPU."""

from harness import Targets
from nvrtc import ARCHITECTURES, resources

if __name__ == "__main__":
    targets, reports = Targets(), {sm: resources(sm) for sm in ARCHITECTURES}
    print(f"{'registers':<28}" + "".join(f"{f'sm_{sm}':>8}" for sm in reports) + "  shared bytes")
    for instance, first in reports[ARCHITECTURES[0]].items():
        registers = "".join(f"{report[instance].registers:>8}" for report in reports.values())
        print(f"{instance:<28}{registers}{first.shared_bytes:>14}")
    local = max(used.local_bytes for report in reports.values() for used in report.values())
    targets.at_most("bytes of stack or spills in the worst kernel", local, 0)
    targets.exit()
