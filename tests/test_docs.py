"""Every Python example in the README and the manual runs, a page's blocks in one namespace."""

import re
import runpy
import sys
import textwrap
import types
from pathlib import Path

import matplotlib.pyplot
import pytest
import yaml
from PIL import Image

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^ *```python\n(.*?)^ *```$", re.DOTALL | re.MULTILINE)
PAGES = [
    page
    for page in (ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md")))
    if BLOCK.search(page.read_text(encoding="utf-8"))
]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples(page, tmp_path, monkeypatch):
    matplotlib.use("Agg")
    monkeypatch.chdir(tmp_path)
    module = types.ModuleType("example")
    monkeypatch.setitem(sys.modules, "example", module)  # so that its classes can be pickled
    for index, block in enumerate(BLOCK.findall(page.read_text(encoding="utf-8"))):
        exec(
            compile(textwrap.dedent(block), f"{page.name}, block {index + 1}", "exec"), vars(module)
        )
    matplotlib.pyplot.close("all")


def test_every_task_opens_with_an_example_and_a_picture():
    nav = yaml.safe_load((ROOT / "mkdocs.yml").read_text(encoding="utf-8"))["nav"]
    drawn = runpy.run_path(str(ROOT / "docs/pictures.py"))["PICTURES"]
    for page in next(group["Tasks"] for group in nav if "Tasks" in group):
        opening = (ROOT / "docs" / page).read_text(encoding="utf-8").split("\n## ")[0]
        assert "```" in opening, page
        assert set(re.findall(r"\]\(images/(.*)\.png\)", opening)) & set(drawn), page
        for index in ("README.md", "docs/index.md"):
            assert f"{page})" in (ROOT / index).read_text(encoding="utf-8"), (page, index)


def test_a_picture_is_drawn_from_its_page(tmp_path):
    matplotlib.use("Agg")
    runpy.run_path(str(ROOT / "docs/pictures.py"))["save"]("winds", tmp_path)
    with Image.open(tmp_path / "winds.png") as picture:
        assert len(picture.getcolors()) > 100
