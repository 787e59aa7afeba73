"""Runs the manual's examples. As a script, it rewrites their output and redraws their pictures.

An example is a Python block, or a shell block that calls only our command. A text block right after
it holds its output.
"""

import contextlib
import io
import re
import shlex
import shutil
import subprocess
import tempfile
from pathlib import Path
from typing import Any

import matplotlib
from PIL import Image

from anova_gpu.cli import main

DOCS = Path(__file__).parent
_EXAMPLE = re.compile(
    r"^(?P<source>```(?:python\n(?P<python>.*?)|sh\n(?P<shell>anova-gpu .*?))^```\n)"
    r"(?P<output>\n```text\n.*?^```\n)?",
    re.DOTALL | re.MULTILINE,
)
_REPORT_PART = (0, 400, 1000, 1322)  # left, top, right and bottom: the ranking and the first curve


def has_examples(page: Path) -> bool:
    return bool(_EXAMPLE.search(page.read_text()))


def run(page: Path) -> str:
    """In the current folder. Gives the page with the output that its examples have now."""
    matplotlib.use("Agg")
    scope: dict[str, Any] = {}

    def with_output(example: re.Match[str]) -> str:
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(compile(example["python"] or "", page.name, "exec"), scope)
            for line in (example["shell"] or "").replace("\\\n", " ").splitlines():
                if main(shlex.split(line)[1:]):
                    raise RuntimeError(f"{page.name}: this failed: {line}")
        output = f"\n```text\n{printed.getvalue().rstrip()}\n```\n" if example["output"] else ""
        return example["source"] + output

    return _EXAMPLE.sub(with_output, page.read_text())


def _photograph(report: Path) -> None:
    picture = report.with_suffix(".png")
    options = ["--headless", "--no-sandbox", "--disable-background-networking", "--hide-scrollbars"]
    options += [f"--window-size={_REPORT_PART[2]},{2 * _REPORT_PART[3]}", f"--screenshot={picture}"]
    subprocess.run(["chromium", *options, report.as_uri()], check=True, capture_output=True)
    Image.open(picture).crop(_REPORT_PART).save(picture)


def redraw() -> None:
    if not shutil.which("chromium"):
        raise SystemExit("the picture of the report needs Chromium; install it")
    for page in [DOCS / "paper.md", *sorted((DOCS / "guides").glob("*.md"))]:
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            page.write_text(run(page))
            for report in Path(folder).glob("report.html"):
                _photograph(report)
            for picture in Path(folder).glob("*.png"):
                shutil.copy(picture, DOCS / "pictures")


if __name__ == "__main__":
    redraw()
