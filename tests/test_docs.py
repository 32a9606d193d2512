import re
import tomllib

import pytest
from known import ROOT, shows_data, thorough

from experiments.paper.__main__ import main as reproduce_paper
from jaxcbm._scenarios import scenario

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text("utf-8"), re.DOTALL)


README, *MANUAL = (page for page in PAGES if blocks(page, "python"))


@pytest.mark.parametrize("page", [README, *thorough(*MANUAL)], ids=lambda page: page.name)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(compile("\n".join(blocks(page, "python")), page.name, "exec"), {"__name__": "page"})


def test_the_scenario_example_is_valid():
    (text,) = blocks(ROOT / "docs/files.md", "toml")
    parsed = scenario.parse(tomllib.loads(text))
    assert len(parsed.make_cells()) == 100 and parsed.model.periodic == (10.0, None)


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf-8")):
            assert (page.parent / target).exists(), f"{page.name}: {target}"


@pytest.mark.thorough
def test_the_papers_figures_regenerate(tmp_path):
    reproduce_paper(["--quick", "--out", str(tmp_path)])
    figures = sorted(tmp_path.glob("paper-*.png"))
    assert len({path.read_bytes() for path in figures}) == 10 and all(map(shows_data, figures))
    rows = (tmp_path / "paper-claims.md").read_text("utf-8").splitlines()
    measured = {row.split("|")[1].strip(): row.split("|")[3] for row in rows}

    def figures_of(claim):
        return [float(number) for number in re.findall(r"\d\.\d+", measured[claim])]

    # 1/g′(s) for the cubic force, and the first order of all three methods.
    assert figures_of("Two cells: SRFE's late steps") == pytest.approx([1 / 1.425], rel=0.01)
    orders = figures_of("Two cells: order in ε of SRFE, SRFES, SRBE")
    assert orders == pytest.approx([0.5] * 3, abs=0.1)
