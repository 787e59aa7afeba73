"""List the benchmarks, or run one: python -m bench [NAME [OPTIONS]]. Each takes --help."""

import ast
import subprocess
import sys
from pathlib import Path

from bench.harness import ROOT

SUBJECTS = ("quality", "speed", "transforms", "gpu", "changes")


def find_benchmarks() -> dict[str, Path]:
    """Find the modules that run as programs, without importing the peers that they need."""
    paths = (path for name in SUBJECTS for path in sorted((ROOT / "bench" / name).glob("*.py")))
    return {path.stem: path for path in paths if '__name__ == "__main__"' in path.read_text()}


def first_sentence(path: Path) -> str:
    docstring = ast.get_docstring(ast.parse(path.read_text())) or ""
    return " ".join(docstring.split()).split(". ")[0].removesuffix(".")


def main(arguments: list[str]) -> int:
    benchmarks = find_benchmarks()
    if not arguments or arguments[0] in ("-h", "--help"):
        print(__doc__)
        for subject in SUBJECTS:
            print(f"\n{subject}")
            for name, path in benchmarks.items():
                if path.parent.name == subject:
                    print(f"  {name:<18}{first_sentence(path)}")
        return 0
    name, *options = arguments
    if name not in benchmarks:
        sys.exit(f"there is no benchmark {name!r}; choose one of {', '.join(benchmarks)}")
    module = f"bench.{benchmarks[name].parent.name}.{name}"
    return subprocess.call([sys.executable, "-m", module, *options])


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
