import errno
import json
import os
import shutil
import signal
import subprocess
import sys
import time

import jax
import numpy as np
import pytest
from known import ROOT, with_events
from numpy.testing import assert_allclose, assert_array_equal

import jaxcbm as cbm
from jaxcbm._storage import description

FIXTURE = ROOT / "tests/data/run_v1"
MODEL = with_events(
    cbm.CellCycle(1.0, 0.2), cbm.Death(cbm.ByType({"b": 0.3}, default=0.0), shrink_time=0.2)
)
CELLS = cbm.Cells(cbm.lattices.ball(7, dimension=2), type=list("aabbbab"))
TIMES = np.arange(1, 151) / 50
SCRIPT = """if True:
    import os, sys, jax; jax.config.update("jax_enable_x64", True)
    from storage.test_storage import *
    (cbm.resume if os.path.exists(sys.argv[1]) else run)(sys.argv[1], checkpoint_every=0)
"""


def run(out=None, t_end=3.0, **options):
    return cbm.simulate(
        MODEL, CELLS, t_end, save_at=TIMES[t_end >= TIMES], seed=2, out=out, **options
    )


def assert_identical(a, b):
    def content(run):
        return (
            run.final,
            list(run.frames),
            run.t,
            run.ts,
            run.steps,
            run.stats,
            run.lineage,
            run.status,
        )

    assert jax.tree.structure(content(a)) == jax.tree.structure(content(b))
    jax.tree.map(assert_array_equal, content(a), content(b))


def test_a_stored_run_loads_as_it_was_returned_and_lazily(tmp_path):
    returned, loaded = run(tmp_path / "run"), cbm.load(tmp_path / "run")
    assert_identical(run(), returned)
    assert_identical(run(), loaded)
    settings = json.loads((tmp_path / "run/run.json").read_text())
    assert (settings["format_version"], settings["run"]["seed"], settings["versions"]["jax"]) == (
        3,
        2,
        jax.__version__,
    )
    (tmp_path / "run/frames/000003.h5").write_bytes(b"rubbish")
    assert len(cbm.load(tmp_path / "run").frames[4]) == 7
    with pytest.raises(ValueError, match="000003.h5 is damaged"):
        loaded.frames[3]


def test_nothing_is_overwritten_unasked(tmp_path):
    run(tmp_path, 0.1)
    (tmp_path / "notes.txt").write_text("mine")
    with pytest.raises(FileExistsError, match="overwrite"):
        run(tmp_path)
    with pytest.raises(ValueError, match="before the start"):
        run(tmp_path, -1.0, overwrite=True)
    assert cbm.load(tmp_path).t == 0.1
    run(tmp_path, 0.05, overwrite=True)
    assert len(list((tmp_path / "frames").iterdir())) == 2 and (tmp_path / "notes.txt").exists()


@pytest.mark.thorough
def test_a_run_killed_at_random_moments_resumes_bit_for_bit(tmp_path):
    expected, out, rng = run(), tmp_path / "run", np.random.default_rng(0)
    for frame, how in ((10, signal.SIGKILL), (45, signal.SIGTERM), (80, signal.SIGKILL)):
        process = subprocess.Popen(
            [sys.executable, "-c", SCRIPT, out],
            cwd=ROOT / "tests",
            stderr=subprocess.PIPE,
            text=True,
        )
        while not (out / f"frames/{frame:06d}.h5").exists():
            assert process.poll() is None, process.stderr.read()
            time.sleep(0.001)
        time.sleep(rng.uniform(0, 0.02))
        process.send_signal(how)
        process.communicate()
        partial = cbm.load(out)
        assert partial.status == (
            cbm.Status.INTERRUPTED if how == signal.SIGTERM else cbm.Status.RUNNING
        )
        jax.tree.map(
            assert_array_equal, list(partial.frames), list(expected.frames[: len(partial.frames)])
        )
    assert_identical(expected, cbm.resume(out))


@pytest.mark.parametrize("writes", [2, 9, 30])
def test_a_full_disk_leaves_the_last_checkpoint(tmp_path, monkeypatch, writes):
    left = iter(range(writes))

    def fsync(descriptor):
        if next(left, None) is None:
            os.ftruncate(descriptor, 100)
            raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space"):
        patch.setattr(os, "fsync", fsync)
        run(tmp_path, checkpoint_every=0)
    assert not list(tmp_path.rglob("*.part"))
    assert_identical(run(), cbm.resume(tmp_path))


@pytest.mark.thorough
def test_a_noisy_run_with_chebyshev_resumes_bit_for_bit(tmp_path, monkeypatch):
    """Its steps share a random draw, and its reach depends on the step before."""
    model = cbm.Model(MODEL.potential, MODEL.events, noise=0.01)

    def noisy(**options):
        return cbm.simulate(model, CELLS, 3.0, cbm.Chebyshev(), TIMES[::10], **options)

    signals = [signal.SIGTERM]

    def fsync(descriptor):
        if signals and (tmp_path / "frames/000008.h5").exists():
            signal.raise_signal(signals.pop())

    with monkeypatch.context() as patch, pytest.raises(cbm.SimulationError, match="interrupted"):
        patch.setattr(os, "fsync", fsync)
        noisy(out=tmp_path)
    assert 0.5 < cbm.load(tmp_path).t < 2.5
    assert_identical(noisy(), cbm.resume(tmp_path))


def test_a_finished_run_can_be_extended(tmp_path):
    run(tmp_path, 1.0)
    longer, whole = cbm.resume(tmp_path, 3.0), run()
    assert_allclose(longer.ts, TIMES)
    assert_array_equal(longer.lineage.birth, whole.lineage.birth)
    assert cbm.load(tmp_path).t == 3.0


def test_a_model_with_code_must_be_given_again(tmp_path):
    model = cbm.Model(cbm.potentials.Custom(lambda r, k: k * (r - 1) ** 2, 1.0, 2.0))
    cbm.simulate(model, cbm.Cells([[0.0], [0.5]]), 0.1, cbm.Euler(0.05), out=tmp_path)
    with pytest.raises(ValueError, match="model=model"):
        cbm.resume(tmp_path, 0.2)
    with pytest.raises(ValueError, match="differs .* in potential"):
        cbm.resume(tmp_path, 0.2, model=with_events())
    assert_allclose(
        np.ptp(cbm.resume(tmp_path, 0.2, model=model).final.positions), 1 - 0.5 * 0.6**4
    )


def test_every_built_in_part_survives_its_description():
    events = [
        cbm.Division([1.0], [0], [(1, 0)]),
        cbm.CellCycle(1.0, 0.1, distribution="gamma", direction=(0, 1)),
        cbm.Growth(0.1, 0.7),
        cbm.DivideAtSize(0.6),
        cbm.Death(0.1, shrink_time=np.inf),
        cbm.Pressure(),
        cbm.ContactInhibition(1.0),
        cbm.Nutrient(1.0, cbm.ByType({"a": 1.0}, 2.0), 5.0),
        cbm.Motility(1.0, 2.0),
        cbm.Pin(1.0, [2]),
        cbm.Release(2.0),
        cbm.AssignTypes(1.0, {"a": 0.5, "b": 0.5}),
        cbm.Remove("x > 3", max_step=np.inf),
        cbm.Rule(
            {"u": "u + dt * k"}, {"u": 0.0, "v": [1.0, 2.0]}, {"k": cbm.ByType({"a": 1.0}, 2.0)}
        ),
        cbm.At([1.0, 2.0], {"u": "uniform()"}),
        cbm.Polarity("k * dot(p, q)", 1.5, {"k": cbm.ByType({"a": 1.0}, 2.0)}),
        cbm.Bending(2.0, "0.1 * own.u", cutoff=1.4),
        cbm.Alignment(cbm.ByPair({("a", "b"): 1.0}, 0.0), same_way=True),
        cbm.PolarAdhesion(0.5, rotational_drag=1),
        cbm.ContactTurning(0.1),
        cbm.PolarCrawling("u", cbm.ByType({"a": np.inf}, 2.0)),
        cbm.Lumen(pumping="u", lining="a"),
        cbm.Substance(
            "c",
            1.0,
            uptake="u",
            release=2.0,
            box=(0, [2, 3]),
            boundary=["periodic", [cbm.Schedule(1, 2), "time"]],
        ),
        cbm.Chemotaxis("c", bias=cbm.ByType({"a": -0.5}, 0.0)),
        cbm.NeighborSum("n", "k * other.u", {"k": cbm.ByPair({("a", "b"): 1.0}, 0.0)}),
        cbm.Bonds(
            "own.u", pairs=[(1, 0)], formation_rate=cbm.ByState("k", {"k": 2.0}), max_length=2
        ),
        cbm.Response("c", lowers="death", to=0.0, half_max=1.0, type="a", shrink_time=np.inf),
        cbm.Compaction(0.1),
        cbm.PhasedCycle([cbm.Phase("G1", cbm.ByType({"a": np.inf}, 1.0), 0.1), cbm.Phase("S", 2)]),
        cbm.AsymmetricDivision(both={"a": {"b": 0.5}}),
        cbm.DivisionAxis("c_gradient"),
        cbm.WayToDie("lysis", np.inf, [(1, 2)], releases={"c": cbm.ByType({"a": 1.0}, 0.0)}),
        cbm.Attack({"a": {"b": 1.0}, "b": {"a": 2.0}}, damage="u"),
        cbm.Engulfment({"a": {"dead": 1.0}}),
        cbm.TargetVolume(1.0, 1.0, 2.0, 3.0, dead=[cbm.Breakdown("lysis", 1.0, 2.0, 3.0, 2.0)]),
        cbm.TypeChange({"a": {"b": 1.0}}),
        cbm.CellValue("mark", cbm.ByType({"a": -1.0}, 0.0), conserved=True),
    ]
    external = [
        cbm.walls.Plane((0, 0), (0, 1)),
        cbm.walls.Sphere((0, 0), 4.0, inside=False),
        cbm.walls.Box((0, 0), (1, 1)),
    ]
    assert {type(event) for event in events} == set(description.EVENTS.values())
    for name, law in description.POTENTIALS.items():
        parts = [cbm.potentials.Cubic(cbm.ByState("own.u")), cbm.potentials.Hertz()]
        potential = law(*{"Tabulated": ([0.5, 1.0], [-1.0, 0.0]), "Sum": (parts,)}.get(name, ()))
        model = cbm.Model(
            potential,
            events,
            external=external,
            adhesion=cbm.ByPair({("a", "b"): 0.1}, 1.0),
            periodic=(None, 9.0),
        )
        rebuilt = description.build_model(
            json.loads(json.dumps(description.describe(model), allow_nan=False))
        )
        assert description.describe(rebuilt) == description.describe(model)
        assert jax.tree.structure(rebuilt) == jax.tree.structure(model)
        jax.tree.map(assert_array_equal, rebuilt, model)


def test_a_version_1_run_opens_whole_and_goes_on(tmp_path):
    old = cbm.load(FIXTURE)
    assert (old.t, len(old.frames), old.final.type_names) == (1.5, 2, ("a", "b"))
    assert_array_equal(old.frames[0].positions, CELLS.positions)
    assert_allclose(
        [len(old.final), old.final.positions[0, 0], old.lineage.birth[-1], old.stats.steps],
        [12, -0.3385509597669999, 1.2214160442352295, 42],
    )
    longer = cbm.resume(shutil.copytree(FIXTURE, tmp_path / "run"), 3.0)
    assert_allclose(longer.lineage.birth, run().lineage.birth)


def test_a_version_1_run_keeps_its_random_numbers_and_its_defaults(tmp_path):
    def ageing(cell, dt, rate):
        return {"damage": cell.damage + dt * rate * cell.nutrient}

    events = [
        cbm.CellCycle(2.0, 0.3, stagger=True),
        cbm.Motility(0.2, 4.0),
        cbm.Nutrient(1.0, 0.5, 6.0, points=9, quiescent_below=0.1),
        cbm.Rule(ageing, {"damage": 0.0}, 0.3),
    ]
    path = shutil.copytree(ROOT / "tests/data/later_start_v1", tmp_path / "run")
    longer = cbm.resume(path, 13.5, model=cbm.Model(cbm.potentials.Cubic(2.0), events))
    # As the release that stored the run goes on with it.
    assert (len(longer.final), longer.stats.steps) == (24, 52)
    assert_allclose(longer.final.positions[0], [-0.3133948496843699, 0.5330669096194007])
    assert_allclose(longer.final["damage"][0], 0.451408643218349)


def test_a_version_1_run_goes_on_with_values_that_are_now_refused(tmp_path):
    """Made by today's code and then edited, since it cannot be stored any more."""
    nutrient = cbm.Nutrient(1.0, 0.1, 6.0, points=9, quiescent_below=0.2, necrotic_below=0.1)
    cbm.simulate(with_events(nutrient), CELLS, 0.1, cbm.Euler(0.05), out=tmp_path)
    settings = json.loads((tmp_path / "run.json").read_text())
    settings["model"]["events"][0] |= {"necrotic_below": 0.3, "center": [50, 0], "interval": 0.05}
    (tmp_path / "run.json").write_text(json.dumps(settings | {"format_version": 1}))
    for t_end, model in ((0.2, None), (0.3, with_events(nutrient))):
        with pytest.warns(cbm.SimulationWarning) as told:
            assert cbm.resume(tmp_path, t_end, model=model).t == t_end
        assert all(word in str([w.message for w in told]) for word in ("swapped", "starts outside"))


def test_a_version_2_run_opens_whole_and_keeps_what_followed_from_its_first_end(tmp_path):
    def start(out):
        nutrient = cbm.Nutrient(9.0, 1.0, 6.0, points=9, quiescent_below=0.1)
        model = with_events(cbm.Growth(0.3), nutrient, noise=0.01)
        return cbm.simulate(model, CELLS, 7.33, cbm.Euler(0.02), [7.1], t_start=7.0, out=out)

    stored = shutil.copytree(ROOT / "tests/data/run_v2", tmp_path / "stored")
    assert_allclose(
        cbm.load(stored).frames[0].positions, start(tmp_path / "new").frames[0].positions
    )
    before = json.loads((stored / "run.json").read_text())
    assert_allclose(*(cbm.resume(p, 8.0).final.positions for p in (stored, tmp_path / "new")))
    after = json.loads((stored / "run.json").read_text())
    assert after["model"] == before["model"] and after["run"] == before["run"] | {"t_end": 8.0}


class Timer(cbm.Event):
    def at_birth(self, cells, state, context):
        return 0 * cells.radius if state is None else state

    def after_step(self, cells, state, dt, context):
        return cells, state + dt


def test_a_run_of_version_2_with_responses_goes_on_where_it_was(tmp_path):
    model = with_events(
        cbm.Substance("c", 1.0, box=(-40, 40), spacing=4.0, secretion=1.0),
        cbm.Response("radius", raises="death", to=0.1, half_max=0.5),
        cbm.Response("radius", raises="necrosis", to=0.4, half_max=0.5, shrink_time=np.inf),
        cbm.Response("radius", raises="change to 1", to=0.4, half_max=0.5),
        cbm.Rule({"die": "happens(0.01)"}),
        cbm.At([0.5, 1.5], {"doses": "doses + 1"}, state={"doses": 0}),
        Timer(),
    )
    stored = shutil.copytree(ROOT / "tests/data/responses_v2", tmp_path / "stored")
    before = cbm.load(stored).final
    after = cbm.resume(stored, 2.0, model=model).final
    assert set(before.ids[before["dead"]].tolist()) <= set(after.ids[after["dead"]].tolist())
    living = ~after["dead"]
    assert living.any() and (after["doses"][living] == 2).all()
    made = after.fields["c"].total - before.fields["c"].total
    assert living.sum() <= made + 1e-9 <= (~before["dead"]).sum() + 2e-9


def test_a_newer_format_and_a_stranger_are_named(tmp_path):
    with pytest.raises(FileNotFoundError, match="not a stored run"):
        cbm.load(tmp_path)
    (tmp_path / "run.json").write_text('{"format_version": 4}')
    with pytest.raises(ValueError, match="version 4.*Upgrade"):
        cbm.load(tmp_path)
