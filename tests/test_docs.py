import re
import tomllib

import nbclient
import nbformat
import pytest
from known import ROOT

from experiments.paper.__main__ import main as reproduce_paper
from jaxcbm._scenarios import scenario

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text("utf-8"), re.DOTALL)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name
)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(compile("\n".join(blocks(page, "python")), page.name, "exec"), {})


def test_the_scenario_example_is_valid():
    (text,) = blocks(ROOT / "docs/files.md", "toml")
    parsed = scenario.parse(tomllib.loads(text))
    assert len(parsed.make_cells()) == 100 and parsed.model.periodic == (10.0, None)


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf-8")):
            assert (page.parent / target).exists(), f"{page.name}: {target}"


@pytest.mark.parametrize(
    "path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda path: path.stem
)
def test_notebooks_run(path, tmp_path):
    notebook = nbclient.NotebookClient(nbformat.read(path, 4), timeout=600).execute(cwd=tmp_path)
    assert any(
        "image/png" in output.get("data", ())
        for cell in notebook.cells
        for output in cell.get("outputs", ())
    )


@pytest.mark.thorough
def test_the_papers_figures_regenerate(tmp_path):
    reproduce_paper(["--quick", "--out", str(tmp_path)])
    assert len(list(tmp_path.glob("paper-*.png"))) == 10
    assert "0.702" in (tmp_path / "paper-claims.md").read_text("utf-8")
