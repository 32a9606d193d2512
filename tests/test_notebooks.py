import base64
import io
import re

import nbformat
import pytest
from known import shared, shows_data

from manual import notebooks

DATA = {"melanoma": "data/melanoma_confocal.csv", "hypoxia": "physicell/hypoxia"}
each_notebook = pytest.mark.parametrize(
    "path", sorted(notebooks.FOLDER.glob("*.ipynb")), ids=lambda path: path.stem
)


def assert_drawn_without_warnings(notebook):
    code = [cell for cell in notebook.cells if cell.cell_type == "code"]
    drawing = [cell for cell in code if re.search(r"\.plot[.(]", cell.source)]
    assert drawing
    for cell in drawing:
        shown = [output.get("data", {}) for output in cell.outputs]
        pictures = [data["image/png"] for data in shown if "image/png" in data]
        assert pictures and all(shows_data(io.BytesIO(base64.b64decode(p))) for p in pictures)
    assert "Warning" not in str([output.get("text") for cell in code for output in cell.outputs])


def assert_cycling_at_the_rim_and_dead_at_the_core(notebook):
    printed = "".join(
        output.get("text", "") for cell in notebook.cells for output in cell.get("outputs", [])
    )
    dead, green = (
        {place: int(share) for place, share in re.findall(rf"(.+), at .* (\d+)% {state}", printed)}
        for state in ("dead", "green")
    )
    assert green["rim"] > 50 and green["inner layer"] < 10
    assert dead["core"] > 80 and dead["inner layer"] < 15 and dead["rim"] == 0


def assert_slopes_near_secants(notebook):
    printed = "".join(o.get("text", "") for cell in notebook.cells for o in cell.get("outputs", []))
    rows = re.findall(r"gradient +(\S+) +secant +(\S+)", printed)
    assert len(rows) == 5
    for slope, secant in rows:  # each secant has a standard error of about 0.03
        assert float(slope) == pytest.approx(float(secant), abs=0.12)


@each_notebook
def test_a_notebook_is_saved_with_its_outputs_and_is_small(path):
    assert_drawn_without_warnings(nbformat.read(path, 4))
    assert path.stat().st_size < 600_000


@each_notebook
@pytest.mark.thorough
def test_a_notebook_runs(path, monkeypatch):
    needed = notebooks.needs_data(path)
    if needed or path.stem.endswith(
        ("schedule", "sheet")
    ):  # these run much longer than they compile
        monkeypatch.delenv("JAX_DISABLE_MOST_OPTIMIZATIONS")
        monkeypatch.delenv("XLA_FLAGS", raising=False)
    data = shared(DATA[needed]) if needed else None
    notebook = notebooks.executed(path, data)
    assert_drawn_without_warnings(notebook)
    if path.stem.endswith("cell-cycle-phases"):  # a test of its own would compile the model again
        assert_cycling_at_the_rim_and_dead_at_the_core(notebook)
    if path.stem.endswith("sheet"):
        (worst,) = re.findall(
            r"the worst by ([\d.]+)%", str([c.get("outputs") for c in notebook.cells])
        )
        assert float(worst) < 15
    if needed == "hypoxia":
        assert_slopes_near_secants(notebook)
