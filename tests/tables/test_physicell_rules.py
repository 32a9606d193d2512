import numpy as np
import pytest

import jaxcbm as cbm
from jaxcbm._engine.prepare.options import Options
from jaxcbm._engine.prepare.setup import prepare
from jaxcbm._storage.description import describe

RULES = """// a comment, with commas
tumor,oxygen,increases,cycle entry,0.001,21.5,4,0
tumor,pressure,decreases,cycle entry,0,1,4,0

// tumor,oxygen,increases,apoptosis,1,1,1,0
CD8 T cell,contact with tumor,decreases,migration speed,0.01,0.1,10,0
CD8 T cell,grad(IFN-gamma),increases,transition to spent,2e-4,0.5,2,0
tumor,time,increases,IFN-gamma secretion,0.5,120,8,0
"""


def read(tmp_path, text, encoding="utf-8", **options):
    (tmp_path / "rules.csv").write_bytes(text.encode(encoding))
    return cbm.read_rules(tmp_path / "rules.csv", **options)


def test_rules_become_responses_in_the_models_unit_of_time(tmp_path):
    got = read(tmp_path, RULES, minutes=60, base={"cycle entry": 0.0005})
    division = {"type": "tumor", "power": 4, "base": 0.03}
    killer = {"type": "CD8 T cell"}
    assert describe(got) == describe(
        [
            cbm.Response("oxygen", raises="division", to=0.06, half_max=21.5, **division),
            cbm.Response("PhysiCell pressure", lowers="division", to=0, half_max=1, **division),
            cbm.Response(
                "neighbors of type tumor", lowers="speed", to=0.6, half_max=0.1, power=10, **killer
            ),
            cbm.Response(
                "IFN-gamma gradient", raises="change to spent", to=0.012, half_max=0.5, **killer
            ),
            cbm.Response(
                "time",
                raises="IFN-gamma secretion",
                to=30,
                half_max=2,
                power=8,
                type="tumor",
                thickness=20.0,
            ),
        ]
    )


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (RULES.replace("\n", "\r\n"), "utf-8-sig"),
        (RULES.replace(",", "\t"), "utf-16"),
        (RULES.replace(",", ";").replace(".", ","), "utf-8"),
        ("My rules\ntype,signal,direction,behavior,max,half,power,dead\n" + RULES, "utf-8"),
        (RULES.replace(",0\n", " , FALSE,,\n"), "utf-8"),
    ],
)
def test_files_from_spreadsheets_read_alike(tmp_path, text, encoding):
    assert describe(read(tmp_path, text, encoding)) == describe(read(tmp_path, RULES))


def test_the_first_version_has_a_base(tmp_path):
    (response,) = read(tmp_path, "tumor,oxygen,decreases,necrosis,0.003,0,3.75,8,0")
    assert (response.base, response.to, response.half_max, response.power) == (0.003, 0, 3.75, 8)


def test_what_we_lack_is_named_with_its_line(tmp_path):
    text = RULES + (
        "tumor,intracellular oxygen,increases,apoptosis,0.1,5,8,0\n"
        "CD8 T cell,oxygen,increases,fuse to tumor,0.1,5,8,0\n"
        "tumor,oxygen,increases,debris uptake,0.1,5,8,1\n"
    )
    named = r"oxygen' \(line 9\).*behavior 'fuse to tumor' \(line 10\).*dead cells \(line 11"
    with pytest.raises(ValueError, match=named):
        read(tmp_path, text)
    with pytest.warns(cbm.SimulationWarning, match=named):
        assert len(read(tmp_path, text, skip_unsupported=True)) == 5


def test_rules_that_need_further_events_are_read_unless_they_are_to_be_skipped(tmp_path):
    text = (
        "tumor,damage,increases,migration persistence time,120,5,8,0\n"
        "T,oxygen,increases,attack tumor,0.1,5,8,0\n"
        "T,oxygen,increases,migration bias,0.5,5,8,0\n"
        "tumor,necrotic,increases,debris secretion,0.2,0.5,8,1\n"
    )
    assert [(r.signal, r.raises, r.to) for r in read(tmp_path, text, minutes=60)] == [
        ("damage", "persistence", 2),
        ("oxygen", "attack on tumor", 6),
        ("oxygen", "bias", 0.5),
        ("dead_by_necrosis", "debris secretion", 12),
        ("dead_by_necrosis", "debris release", 12),
    ]
    with pytest.warns(cbm.SimulationWarning, match="line 1.*line 2.*line 3.*line 4"):
        assert read(tmp_path, text, skip_unsupported=True) == []


def test_the_more_extreme_saturation_holds_for_both_rules(tmp_path):
    text = "".join(f"t,{s},increases,apoptosis,{to},1,1,0\n" for s, to in (("a", 2), ("b", 3)))
    assert [response.to for response in read(tmp_path, text)] == [3, 3]


def test_in_2d_cells_are_balls_in_a_layer_and_the_necrotic_stay(tmp_path):
    text = (
        "stem,volume,increases,apoptosis,0.1,1100,8,0\n"
        "gland,time,increases,mucin secretion,2.0,0.001,4,0\n"
        "starving,time,increases,necrosis,10,0.001,4,0\n"
        "gland,contact with stem,decreases,migration speed,0,0.5,4,0\n"
    )
    mucin = cbm.Substance("mucin", 1e5, box=(-100.0, 900.0), spacing=100.0, saturation=1.0)
    events = [mucin, cbm.Motility(0.0, 5.0), *read(tmp_path, text, base={"migration speed": 0.0})]
    types = ["gland"] * 25 + ["starving"] * 20 + ["stem"] * 355
    cells = cbm.Cells(cbm.lattices.square(20, 20, spacing=40.0), 8.4127, types)
    with pytest.warns(cbm.SimulationWarning, match="'gland' cells.*no effect"):
        final = cbm.simulate(cbm.Model(cbm.potentials.PhysiCell(), events), cells, 10.0).final
    assert cbm.measure.count(final, "stem") == pytest.approx(355 / np.e, abs=30)  # 3.3 SD
    assert cbm.measure.count(final, "starving", "dead") == 20
    filled = 1 - np.exp(-2 * 10 * 25 * 2494 / (1000**2 * 20))
    assert final.fields["mucin"].values.mean() == pytest.approx(filled, rel=0.04)


def test_among_discs_a_base_that_is_not_converted_gives_a_warning(tmp_path):
    rules = read(tmp_path, "a,time,increases,mucin uptake,1.5,1,4,0\n")
    events = [cbm.Substance("mucin", 1e5, uptake=1.0, box=(-100.0, 100.0), spacing=50.0), *rules]
    cells = cbm.Cells([[0.0, 0.0]], 8.4, ["a"])
    options = Options(t_start=0.0, t_end=1.0)
    prepare(cbm.Model(cbm.potentials.PhysiCell(), events, thickness=20.0), cells, options)
    with pytest.warns(cbm.SimulationWarning, match="own rate, which is not converted"):
        prepare(cbm.Model(cbm.potentials.PhysiCell(), events), cells, options)


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("tumor,oxygen,decreases migration speed,0.01,0.1,10,0", "line 1 has 7 values"),
        ("tumor,oxygen,lowers,necrosis,0,1,1,0", "'lowers' where a rule says"),
        ("tumor,oxygen,decreases,necrosis,0,high,1,0", "'high' where a rule has a number"),
        ("tumor,oxygen,decreases,necrosis,0,0,1,0", "line 1: half_max"),
    ],
)
def test_a_broken_row_is_never_passed_over(tmp_path, row, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, f"{row}\n{RULES}")


def test_a_file_without_rules_says_so(tmp_path):
    with pytest.warns(cbm.SimulationWarning, match="holds no rules"):
        assert read(tmp_path, "// nothing yet\n") == []
