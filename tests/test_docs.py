"""The manual's examples run, and its links lead somewhere."""

import re

import pytest

import jaxga
from jaxga.engine.options import OPTION_NAMES
from tests.support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


@pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=lambda page: page.name)
def test_examples(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(compile("\n".join(examples(page)), page.name, "exec"), {"__name__": __name__})


def test_links():
    for page in PAGES:
        for path, anchor in re.findall(r"\]\(([\w./-]+)(?:#([\w-]+))?\)", page.read_text("utf-8")):
            assert (page.parent / path).exists(), (page.name, path)
            if anchor:
                titles = re.findall(r"^#+ (.*)", (page.parent / path).read_text("utf-8"), re.M)
                assert anchor in [title.lower().replace(" ", "-") for title in titles], page.name


@pytest.mark.parametrize(
    ("page", "names"),
    [("reference", [*jaxga.__all__, *OPTION_NAMES]), ("operators", jaxga.operators.__all__)],
)
def test_every_name_is_listed(page, names):
    text = (ROOT / "docs" / f"{page}.md").read_text("utf-8").lower()
    assert [name for name in names if not re.search(rf"`{name.lower()}\b", text)] == []
