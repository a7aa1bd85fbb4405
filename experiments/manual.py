"""Runs the manual's examples, writes the output under each, and redraws the pictures.

python experiments/manual.py [PAGE...]
"""

import contextlib
import io
import re
import shutil
import sys
import tempfile
from pathlib import Path

import matplotlib

ROOT = Path(__file__).parent.parent
EXAMPLE = re.compile(r"^```python\n(.*?)^```(?:\n\n```text\n.*?^```)?", re.M | re.S)


def refresh(page: Path) -> None:
    names = {"__name__": "example"}

    def with_output(example: re.Match) -> str:
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(compile(example[1], page.name, "exec"), names)
        output = f"\n\n```text\n{printed.getvalue()}```" if printed.getvalue() else ""
        return f"```python\n{example[1]}```{output}"

    text = page.read_text("utf-8")
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        shutil.copytree(ROOT / "problems", "problems")
        page.write_text(EXAMPLE.sub(with_output, text), "utf-8")
        for picture in Path(folder).glob("*.png"):
            if f"images/{picture.name}" in text:
                shutil.copy(picture, ROOT / "docs" / "images")


if __name__ == "__main__":
    matplotlib.use("Agg")
    for each in sys.argv[1:] or [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]:
        refresh(Path(each).resolve())
