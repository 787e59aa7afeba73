"""The `anova-gpu` command."""

import argparse
from collections.abc import Sequence

from anova_gpu import __version__
from anova_gpu.cli import demo, doctor


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="anova-gpu")
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    commands.add_parser("demo").set_defaults(run=lambda: demo.run("auto"))
    commands.add_parser("doctor").set_defaults(run=doctor.run)
    return parser.parse_args(argv).run() or 0
