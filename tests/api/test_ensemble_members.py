"""An ensemble's runs, one by one and in tables and pictures."""

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxcbm as cbm

MODEL = cbm.Model(
    cbm.potentials.Cubic(), [cbm.CellCycle(1.0, distribution="exponential"), cbm.Death(0.3)]
)
CELLS = cbm.Cells(cbm.lattices.line(5, dimension=2), type="a")
RUN = {"t_end": 1.0, "solver": cbm.Euler(0.05), "save_at": [0.0, 0.5, 0.9], "until_cells": 9}


@pytest.fixture(scope="module")
def runs():
    yield cbm.ensemble(MODEL, CELLS, seeds=4, **RUN)
    plt.close("all")


def test_a_member_is_the_run_on_its_seed(runs):
    assert len({len(run.frames) for run in runs}) > 1  # some stop early
    for seed, member in enumerate(runs):
        single = cbm.simulate(MODEL, CELLS, seed=seed, **RUN)
        assert repr(member) == repr(single) and member.status is cbm.Status.SUCCESS
        assert cbm.export.newick(member).count(",") == single.stats.divisions
        for part in ("final", "t", "frames", "ts", "lineage"):
            both = (jax.tree.leaves(getattr(run, part)) for run in (member, single))
            for ours, theirs in zip(*both, strict=True):
                assert np.shape(ours) == np.shape(theirs)
                assert_allclose(ours, theirs, atol=1e-9)
        assert_allclose(member.steps.t, single.steps.t, strict=True)


def test_members_are_picked_as_from_a_list(runs):
    ends = np.asarray(runs.t).tolist()
    assert len(runs) == 4 and runs[-1].t == runs[np.int64(3)].t == ends[3]
    assert [run.t for run in runs[::-2]] == ends[::-2]
    assert jax.jit(lambda runs: runs[1].final.count)(runs) == len(runs[1].final)
    with pytest.raises(IndexError, match="no member 4 among 4"):
        runs[4]
    with pytest.raises(TypeError, match="a single run has no members"):
        runs[0][0]
    assert runs[0]


def test_tables_have_a_column_for_the_member(runs, tmp_path):
    def counts(source):
        return pd.DataFrame(cbm.measure.table(source, ["count"]))

    for table in (counts, cbm.export.table):
        whole = table(runs)
        assert whole.columns[0] == "member" and whole["member"].nunique() == 4
        for k, rows in whole.groupby("member"):
            assert rows.drop(columns="member").reset_index(drop=True).equals(table(runs[k]))
    cbm.export.csv(runs, tmp_path / "cells.csv")
    assert_array_equal(np.bincount(pd.read_csv(tmp_path / "cells.csv")["member"]), runs.final.count)
    with pytest.raises(ValueError, match="member"):
        cbm.read_cells(tmp_path / "cells.csv")
    chosen = cbm.read_cells(tmp_path / "cells.csv", select={"member": 2})
    assert_allclose(chosen.positions, runs[2].final.positions)


def test_charts_over_time_have_a_line_for_each_member(runs):
    assert_array_equal([n.get_ydata()[-1] for n in cbm.plot.growth(runs).lines], runs.final.count)
    ax = cbm.plot.layers(runs[:2])
    assert len(ax.lines) == 6 and len(ax.get_legend().get_texts()) == 3


def test_all_else_asks_for_one_run(runs, tmp_path):
    plots = [getattr(cbm.plot, name) for name in ("cells", "steps", "lineage", "animate", "view")]
    for use in (*plots, cbm.export.newick, cbm.measure.count, cbm.measure.layers):
        with pytest.raises(ValueError, match=r"with runs\[k\]"):
            use(runs)
    for use in (cbm.plot.cells, cbm.export.table, cbm.measure.table):
        with pytest.raises(ValueError, match=r"with runs\[k\].final"):
            use(runs.final)
    for write in (cbm.export.paraview, cbm.export.physicell):
        with pytest.raises(ValueError, match=r"with runs\[k\]"):
            write(runs, tmp_path / "out")
    assert not list(tmp_path.iterdir())
