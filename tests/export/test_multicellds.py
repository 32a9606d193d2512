import numpy as np
import pcdl
import pytest

import jaxcbm as cbm
from jaxcbm._core.arrays import replace


def snapshot(cells, folder, **options):
    cbm.export.multicellds(cells, folder, **options)
    return pcdl.TimeStep(str(folder / "output00000000.xml"), verbose=False)


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_pcdl_and_our_own_reader_find_the_cells(tmp_path, dimension):
    positions = cbm.lattices.line(4, spacing=10.0, dimension=dimension)
    state = {
        "dead": [False, False, True, True],
        "dead_by_necrosis": [False] * 3 + [True],
        "dye": [1, 2, 3.5, 4],
    }
    cells = cbm.Cells(positions, [5.0, 5.0, 2.0, 5.0], ["T <&> cell", "b", "b", "b"], state=state)
    step = snapshot(cells, tmp_path)
    table = step.get_cell_df()
    assert table["position_x"].tolist() == [0, 10, 20, 30] and table["dye"].tolist() == state["dye"]
    assert table["cell_type"].tolist() == ["T <&> cell", "b", "b", "b"]
    assert table["current_phase"].tolist() == ["live", "live", "apoptotic", "necrotic_swelling"]
    assert table["total_volume"].tolist() == pytest.approx(4 / 3 * np.pi * cells.radius**3)
    assert step.get_neighbor_graph_dict() == {0: {1}, 1: {0}, 2: set(), 3: set()}
    again = cbm.read_cells(tmp_path / "output00000000.xml")
    assert np.allclose(again.radius, cells.radius) and again["dead"].tolist() == state["dead"]


@pytest.mark.parametrize("coarse", [(4, 6), (2, 3)], ids=["one grid", "two grids"])
def test_each_voxel_keeps_its_value(tmp_path, coarse):
    def field(shape):
        spacing = np.array([40.0, 60.0]) / shape
        x, y = np.meshgrid(
            *(s * np.arange(0.5, n) for s, n in zip(spacing, shape, strict=True)), indexing="ij"
        )
        return cbm.Field(x + 100 * y, np.zeros(2), spacing)

    cells = replace(
        cbm.Cells([[15.0, 25.0]], 5.0), fields={"fine": field((4, 6)), "other": field(coarse)}
    )
    model = cbm.Model(
        cbm.potentials.Cubic(), [cbm.Substance("fine", 3.0, box=(0, 60))], thickness=7.0
    )
    step = snapshot(cells, tmp_path, model=model)
    table = step.get_conc_df()
    assert (table["fine"] == table["mesh_center_m"] + 100 * table["mesh_center_n"]).all()
    assert table["other"].mean() == pytest.approx(3020) and step.get_voxel_volume() == 700
    assert step.get_cell_df()["fine"].tolist() == [2515]
    assert step.get_substrate_df().loc["fine", "diffusion_coefficient"] == 3


def test_it_replaces_its_own_frames_and_spares_those_of_physicell(tmp_path):
    cells = cbm.Cells(cbm.lattices.line(2))
    cbm.export.multicellds(cells, tmp_path)
    later = tmp_path / "output00000007.xml"
    later.write_bytes((tmp_path / "initial.xml").read_bytes())
    cbm.export.multicellds(cells, tmp_path)
    assert not later.exists()
    later.write_text("<MultiCellDS><name>PhysiCell</name></MultiCellDS>")
    with pytest.raises(FileExistsError, match="another program's output"):
        cbm.export.multicellds(cells, tmp_path)
    assert later.exists()
