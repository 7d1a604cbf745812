"""Every example in the README, the manual and the notebooks runs."""

import json
import re
from pathlib import Path

import pytest
from matplotlib import pyplot

import jaxkacz as jk
from tests.support import slow

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def examples(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


def run(blocks, name):
    namespace = {"__name__": "example"}
    for block in blocks:
        exec(compile(block, name, "exec"), namespace)
        pyplot.close("all")  # as a notebook does after each cell
    return namespace


@pytest.mark.parametrize(
    "page",
    [slow(page) if page.name == "large.md" else page for page in filter(examples, PAGES)],
    ids=lambda page: page.name,
)
def test_examples(page):
    assert run(examples(page), page.name)["jk"] is jk


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\(([^)#:]+)[)#]", page.read_text(encoding="utf-8")):
            assert (page.parent / target).exists(), (page.name, target)


def test_every_public_name_is_in_the_api_page():
    text = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    for module in (jk, jk.selections, jk.updates, jk.theory, jk.plot, jk.problems):
        assert [name for name in module.__all__ if not re.search(rf"`{name}\b", text)] == []


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
@pytest.mark.filterwarnings("ignore:FigureCanvasAgg is non-interactive")
@pytest.mark.slow
def test_notebook(path):
    cells = [cell for cell in json.loads(path.read_bytes())["cells"] if cell["cell_type"] == "code"]
    assert any(cell["outputs"] for cell in cells)
    assert run(["".join(cell["source"]) for cell in cells], path.name)["jk"] is jk
