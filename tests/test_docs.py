"""The manual's examples run, and its links lead somewhere."""

import re
import shutil

import pytest

import jaxga
from jaxga.engine.options import OPTION_NAMES
from tests.support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def examples(page):
    """Each with the output that stands under it, or ""."""
    return re.findall(
        r"^```python\n(.*?)^```(?:\n\n```text\n(.*?)^```)?", page.read_text("utf-8"), re.M | re.S
    )


def case(page):
    runs_long = page.name in ("README.md", "inductor.md", "paper.md", "sweep.md", "tour.md")
    return pytest.param(page, id=page.name, marks=[pytest.mark.optimised] * runs_long)


@pytest.mark.parametrize("page", [case(page) for page in PAGES if examples(page)])
def test_examples(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(ROOT / "problems", "problems")
    names = {"__name__": __name__}
    for code, shown in examples(page):
        exec(compile(code, page.name, "exec"), names)
        printed = capsys.readouterr().out
        if "compiling" in shown or "±" in shown:  # times and last digits differ between machines
            printed, shown = (re.sub(r"[-+\d.,e ]*\d[ ]*", "#", each) for each in (printed, shown))
        assert printed == shown
    shown_pictures = re.findall(r"images/([\w-]+\.png)", page.read_text("utf-8"))
    assert {each.name for each in tmp_path.glob("*.png")} <= set(shown_pictures)


def test_links():
    for page in PAGES:
        for path, anchor in re.findall(r"\]\(([\w./-]+)(?:#([\w-]+))?\)", page.read_text("utf-8")):
            assert (page.parent / path).exists(), (page.name, path)
            if anchor:
                titles = re.findall(r"^#+ (.*)", (page.parent / path).read_text("utf-8"), re.M)
                assert anchor in [
                    re.sub(r"[?']", "", title.lower()).replace(" ", "-") for title in titles
                ], page.name


@pytest.mark.parametrize(
    ("page", "names"),
    [("reference", [*jaxga.__all__, *OPTION_NAMES]), ("operators", jaxga.operators.__all__)],
)
def test_every_name_is_listed(page, names):
    text = (ROOT / "docs" / f"{page}.md").read_text("utf-8").lower()
    assert [name for name in names if not re.search(rf"`{name.lower()}\b", text)] == []
