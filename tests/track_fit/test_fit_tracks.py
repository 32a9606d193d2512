"""Against tracks from an independent simulation in NumPy."""

import dataclasses
import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from known import cubic_g, exact_flow, shared
from numpy.testing import assert_allclose

import jaxcbm as cbm
from experiments.synthetic_tracks import Movie, cubic, film

pytestmark = pytest.mark.usefixtures("optimized")

SMALL = Movie(cells=40, frames=60, cycle=15.0)


def tracks_of(movie, seed=0, without=(), **options):
    table = {name: column for name, column in film(movie, seed).items() if name not in without}
    return cbm.read_tracks(table, **{"radius": 0.5} | options)


@pytest.fixture(scope="module")
def small():
    return tracks_of(SMALL)


def test_divisions_lost_cells_drift_and_both_noises_leave_the_force_unbiased(small):
    fit = cbm.fit_tracks(small)
    low, high = fit.intervals["mu"]
    assert fit.converged and low < 5.7 < high and high - low < 0.3 * 5.7
    assert fit.intervals["noise"][0] < 0.005 < fit.intervals["noise"][1] < 0.01
    assert_allclose(fit.localization_error, 0.05, 0.1)
    assert 0.15 < fit.held_out <= fit.explained + 0.01 and fit.notes == ()
    # The same data, with their errors taken for motion, give a force that is far too strong.
    assert cbm.fit_tracks(small, localization_error=0.0).params["mu"] > 1.3 * 5.7


def test_micrometres_and_minutes_give_the_same_law(small):
    fit = cbm.fit_tracks(small)
    minutes = 60 * float(small.ts[1])
    scaled = cbm.fit_tracks(tracks_of(SMALL, scale=16.0, radius=8.0, interval=minutes))
    assert_allclose(60 * scaled.params["mu"], fit.params["mu"], 1e-3)
    assert_allclose(scaled.noise, fit.noise * 16**2 / 60, 1e-3)


def test_without_noise_it_finds_two_parameters_from_uneven_frames():
    ts = np.array([0, 0.1, 0.3, 0.4, 0.8, 1.2])
    first = cbm.lattices.ball(12, dimension=2, spacing=0.7, jitter=0.05)
    positions = np.array([first, *(exact_flow(first, t) for t in ts[1:])])
    tracks = cbm.Tracks(positions, ts, np.arange(12), cbm.Cells(first))
    fit = cbm.fit_tracks(tracks, cbm.potentials.Cubic(s=0.9), ["mu", "s"], tol=1e-4)
    assert_allclose([fit.potential.mu, fit.potential.s], [5.7, 1], 0.01)
    assert fit.held_out > 0.999 and max(fit.localization_error) < 1e-3


def test_a_pair_in_three_frames_gives_a_value_but_no_interval():
    ts = np.array([0, 0.2, 0.4])
    first = np.array([[0.0], [0.5]])
    positions = np.array([first, *(exact_flow(first, t) for t in ts[1:])])
    fit = cbm.fit_tracks(cbm.Tracks(positions, ts, np.arange(2), cbm.Cells(first)), tol=1e-5)
    assert_allclose(fit.params["mu"], 5.7, 0.02)
    assert fit.converged and np.isnan(fit.intervals["mu"]).all()


def test_what_the_tracks_cannot_show_is_said():
    x = cbm.lattices.ball(12, dimension=2, spacing=0.7, jitter=0.05)
    positions = np.array([x, exact_flow(x, 0.2)])
    two = cbm.Tracks(positions, np.array([0, 0.2]), np.arange(12), cbm.Cells(x))
    with pytest.warns(cbm.SimulationWarning, match="cannot be told from motion"):
        assert np.isnan(cbm.fit_tracks(two).held_out)
    apart = tracks_of(Movie(cells=12, frames=5, spacing=4.0, cycle=np.inf))
    with pytest.warns(cbm.SimulationWarning, match="no pair of cells"):
        fit = cbm.fit_tracks(apart, radius=0.5)
    assert fit.status == "flat" and np.isnan(fit.intervals["mu"]).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"potential": "Qubic"}, "Did you mean 'Cubic'"),
        ({"params": ["nu"]}, "parameter of Cubic"),
        ({"params": {"mu": -1}}, "start of mu"),
        ({"potential": "free", "params": ["mu"]}, "no parameters to name"),
        ({"cutoff": 2.0}, "has its own"),
        ({"by_type": True}, "two or more types"),
        ({"localization_error": [1, 2, 3]}, "one number"),
        ({"potential": cbm.potentials.Tabulated([0, 1], [-1, 0])}, "not plain numbers"),
    ],
)
def test_a_wrong_request_is_refused(small, options, message):
    with pytest.raises(ValueError, match=message):
        cbm.fit_tracks(small, **options)


@pytest.mark.thorough
def test_a_simulations_own_export_has_no_lineage_and_needs_none(tmp_path):
    model = cbm.Model(cbm.potentials.Cubic(), [cbm.CellCycle(6.0, 1.0, stagger=True)])
    cells = cbm.Cells(cbm.lattices.ball(20, dimension=2, jitter=0.02))
    run = cbm.simulate(model, cells, 8.0, cbm.Heun(0.01), np.arange(0, 8, 0.2))
    cbm.export.csv(run, tmp_path / "frames.csv", frames=True)
    fit = cbm.fit_tracks(cbm.read_tracks(tmp_path / "frames.csv"))
    assert_allclose(fit.params["mu"], 5.7, 0.02)


@pytest.mark.thorough
def test_z_has_an_error_of_its_own():
    movie = Movie(cells=50, dimension=3, frames=40, error=(0.02, 0.02, 0.05))
    fit = cbm.fit_tracks(tracks_of(movie))
    assert_allclose(fit.localization_error, movie.error, 0.2)
    assert fit.intervals["mu"][0] < 5.7 < fit.intervals["mu"][1]


@pytest.mark.thorough
def test_free_curves_by_type_become_a_scenario_that_runs(jaxcbm):
    def force(r, unlike):
        return cubic(r) * np.where(unlike, 0.3, 1)

    table = pd.DataFrame(film(SMALL._replace(types=2, force=force, error=0.01, frames=40), 0))
    table.assign(type=np.array(["a", "b"])[table["type"].astype(int)]).to_csv("tracks.csv")
    text = jaxcbm("fit tracks.csv --radius 0.5 --potential free --by-type --out fit --quiet")
    assert "a and a repel" in text and "held-out" in text
    report = json.loads(Path("fit/fit.json").read_text())
    assert report["format_version"] == 1 and report["potential"] == "free"
    model = cbm.read_scenario("fit/fit.toml").model
    for (one, other), curve in pd.read_csv("fit/fit-force.csv").groupby(["type", "other_type"]):
        truth = cubic_g(curve["r"]) * (1 if one == other else 0.3)
        if one == other:  # only sisters come close enough to show the core
            assert ((curve["force"] - truth) ** 2).sum() < 0.02 * (truth**2).sum()
        assert ((curve["low"] <= truth + 1e-9) & (truth <= curve["high"] + 1e-9)).mean() > 0.7
        pair = cbm.Cells([[0, 0], [0.8, 0]], type=[one, other], type_names=["a", "b"])
        written = np.interp(0.8, curve["r"], curve["force"])
        assert_allclose(cbm.force(model, pair)[0, 0], written, 0.01)
    assert "success" in jaxcbm("run fit/fit.toml --t-end 0.5 --out run --quiet")
    assert "exists" in jaxcbm("fit tracks.csv --out fit", 2)


@pytest.mark.thorough
def test_a_push_between_newborn_sisters_is_kept_out_of_the_force():
    """Sisters are first seen further apart than they are, so their first move fits no force."""
    tracks = tracks_of(Movie(cells=60, frames=50, error=0.01, missed=0, lost=0))
    positions = tracks.positions.copy()
    for mother in np.unique(tracks.parents[tracks.parents >= 0]):
        pair = np.flatnonzero(tracks.parents == mother)
        frame = np.argmax(~np.isnan(positions[:, pair[0], 0]))
        positions[frame, pair] -= 0.7 * (positions[frame, pair].mean(0) - positions[frame, pair])
    fit = cbm.fit_tracks(dataclasses.replace(tracks, positions=positions))
    assert "sisters move" in str(fit)
    assert_allclose(fit.params["mu"], 5.7, 0.1)


def covers(fit):
    low, high = fit.intervals["mu"]
    return 0.5 * 5.7 < low < 5.7 < high


@pytest.mark.thorough
def test_cells_beyond_the_edge_of_the_image_do_not_weaken_the_force():
    table = pd.DataFrame(film(Movie(cells=150, frames=40, error=0.02, drift=0), 0))
    inside = table[(table[["x", "y"]].abs() < 4).all(axis=1)]
    with pytest.warns(cbm.SimulationWarning, match="cuts through the tissue"):
        assert covers(cbm.fit_tracks(cbm.read_tracks(inside, radius=0.5)))


@pytest.mark.thorough
def test_nor_do_sisters_that_were_never_tracked_or_sizes_that_flicker():
    table = pd.DataFrame(film(Movie(cells=80, frames=40, error=0.02, cycle=30, lost=0), 0))
    untracked = (table["track_id"] >= 80) & (table["track_id"] % 2 == 1)
    assert covers(cbm.fit_tracks(cbm.read_tracks(table[~untracked], radius=0.5)))
    table["radius"] = 0.5 + 0.05 * np.random.default_rng(0).normal(size=len(table))
    assert covers(cbm.fit_tracks(cbm.read_tracks(table)))


@pytest.mark.thorough
def test_a_wrong_law_fails_and_a_strength_at_zero_holds_up_no_other():
    def repulsion(r, unlike):
        return -15 * np.maximum(1 - r, 0) ** 2

    tracks = tracks_of(SMALL._replace(frames=30, error=0.01, force=repulsion))
    fit = cbm.fit_tracks(tracks, "PhysiCell", ["c_a", "c_r"])
    assert (
        fit.intervals["c_a"][0] == 0 and 10 < fit.intervals["c_r"][0] < 15 < fit.intervals["c_r"][1]
    )
    with pytest.warns(cbm.SimulationWarning, match="worse than no force|did not converge"):
        assert not cbm.fit_tracks(tracks, cbm.potentials.Cubic(50, r_a=1.8), ["s"]).converged


@pytest.mark.thorough
def test_types_that_never_meet_get_no_band():
    one = pd.DataFrame(film(SMALL._replace(cells=15, frames=12, lost=0), 0))
    other = one.assign(x=one["x"] + 30, type=1.0, track_id=one["track_id"] + 99, parent_track_id=-1)
    with pytest.warns(cbm.SimulationWarning, match="types 0 and 1 never meet"):
        fit = cbm.fit_tracks(cbm.read_tracks(pd.concat([one, other]), radius=0.5), by_type=True)
    assert [np.isnan(curve.low).all() for curve in fit.curves] == [False, True, False]


@pytest.mark.thorough
def test_the_worm_has_a_repulsive_core():
    warnings.simplefilter("ignore", cbm.SimulationWarning)
    fit = cbm.fit_tracks(cbm.read_tracks(shared("data/worm"), select="frame=40:80"), "free")
    (curve,) = fit.curves
    assert fit.converged and (curve.high[(curve.r > 0.75) & (curve.r < 1.1)] < 0).all()
    assert fit.held_out > 0.084  # that of a regression on hat functions of the distance
