"""Every example in the README, the manual and the notebooks runs."""

import json
import re
from pathlib import Path

import jax
import numpy as np
import pytest
from matplotlib import pyplot

import jaxkacz as jk
from tests.support import assert_close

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


@pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=lambda page: page.name)
@pytest.mark.slow_except("README.md", "choosing.md", "method.md", "migrating.md", "paper.md")
def test_examples(page):
    assert run(examples(page), page.name)["jk"] is jk


@pytest.fixture(scope="module")
def plain():
    """What the method's page defines in plain JAX."""
    return run(examples(ROOT / "docs" / "method.md")[:1], "method.md")


@pytest.mark.parametrize(("beta", "gamma"), [(250, 1.2), (40, 0.8)])
def test_rgfbk_on_all_rows_takes_the_steps_of_the_plain_code(plain, beta, gamma):
    F, m = plain["F"], plain["m"]
    x0 = np.random.default_rng(0).uniform(0, 0.1, m)  # at 0 all residuals tie
    x, steps = plain["rgfbk"](F, x0, jax.random.key(0), m, beta, gamma)
    solution = jk.solve(F, x0, jk.rgfbk(m, beta, gamma), atol=1e-3)
    assert solution.steps == steps
    assert_close(solution.x, x, 1e-10)


def test_rgfbk_takes_as_many_steps_as_the_plain_code_on_average(plain):
    F, x0, keys = plain["F"], np.zeros(plain["m"]), jax.random.split(jax.random.key(0), 32)
    expected = jax.vmap(lambda key: plain["rgfbk"](F, x0, key, 375, 187)[1])(keys)
    found = [jk.solve(F, x0, jk.rgfbk(), key=key, atol=1e-3).steps for key in keys]
    assert abs(np.mean(found) - np.mean(expected)) < 0.75  # four standard errors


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
