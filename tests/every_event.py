"""Small models that hold every built-in event between them, in any unit of time."""

import numpy as np

import jaxcbm as cbm

CELLS = cbm.Cells(cbm.lattices.ball(12, dimension=2, jitter=0.05), np.linspace(0.45, 0.58, 12))


def ageing(cell, dt, rate):
    damage = cell.damage + dt * rate * (1.2 - cell.damage)
    return {"damage": damage, "die": damage > 1 + cell.id / 10}


def clocks(hours):
    """`hours` is the length of the unit of time."""
    return [
        cbm.CellCycle(4 / hours, 1 / hours, stagger=True),
        cbm.Death(0.03 * hours, shrink_time=1 / hours),
        cbm.Nutrient(3 * hours, hours, 8.0, points=9, quiescent_below=0.4, necrotic_below=0.3),
        cbm.Motility(0.1 * hours, 3 / hours),
        cbm.Remove(lambda cell: cell.position[0] > 2),
        cbm.Pressure(),
    ]


def sizes(hours):
    return [
        cbm.Growth(0.15 * hours),
        cbm.DivideAtSize(0.6),
        cbm.ContactInhibition(3 * hours),
        cbm.Nutrient(3 * hours, hours, 8.0, points=9, quiescent_below=0.4),
    ]


def schedules(hours):
    return [
        cbm.Division(np.array([0.5, 0.51, 0.53, 2.0]) / hours),
        cbm.Pin(1 / hours, [1]),
        cbm.Release(3 / hours),
        cbm.AssignTypes(2 / hours, {0: 0.5, 1: 0.5}),
        cbm.At(4 / hours, lambda cell, _: {"radius": 1.1 * cell.radius}),
        cbm.Rule(ageing, {"damage": 0.0}, 0.6 * hours),
    ]


def signals(hours):
    dose = cbm.Schedule(np.array([0.7, 3.1]) / hours, [1.0, 0.2])
    return [
        cbm.CellCycle(4 / hours, 1 / hours, stagger=True),
        cbm.Substance("drug", 5 * hours, uptake=hours, boundary=dose, points=16),
        cbm.Substance("lure", 2 * hours, decay=hours, secretion=hours, box=(-8, 8)),
        cbm.Chemotaxis("lure", drift=0.3 * hours),
        cbm.NeighborSum("near", "contact * other.drug"),
        cbm.Response("near", raises="death", to=0.1 * hours, half_max=3.0),
        cbm.Bonds(hours, formation_rate=hours, breakage_rate=hours),
        cbm.Compaction(0.05 * hours),
    ]


def lives(hours):
    phases = [
        cbm.Phase("G1", 2 / hours, distribution="exponential"),
        cbm.Phase("S", 1.5 / hours, 0.3 / hours),
    ]
    return [
        cbm.PhasedCycle(phases, stagger=True),
        cbm.AsymmetricDivision({0: {1: 0.5}}),
        cbm.DivisionAxis("position"),
        cbm.Attack({1: {0: 2 * hours}}, damage=hours, duration=1 / hours, repair=0.3 * hours),
        cbm.Response("damage", lowers="G1 exit", to=0.1 * hours, half_max=1.0),
        cbm.Response("damage", raises="lysis", to=hours, half_max=1.0, phase="S"),
        cbm.WayToDie("lysis", 2 / hours, 0.5),
        cbm.Engulfment({1: {"dead": hours}}, keep=0.2),
    ]


def bodies(hours):
    steering = {
        "bias": 0.5,
        "towards": {"food": 1.0},
        "holds_course": True,
        "turn_every": 1 / hours,
    }
    grid = {"box": (-8, 8), "by_voxel": True, "interval": 0.5 / hours, "substep": 0.01 / hours}
    wasting = cbm.Breakdown("wasting", hours, 0.1 * hours, 0.1 * hours)
    return [
        cbm.CellCycle(4 / hours, 1 / hours, stagger=True, conserve_volume=True),
        cbm.Substance("food", 2 * hours, uptake=hours, boundary=1.0, dead_uptake=0.1, **grid),
        cbm.Motility(0.1 * hours, 0.2 / hours, **steering),
        cbm.WayToDie("wasting", 3 / hours, rate=0.05 * hours, removed_at_random=True),
        cbm.TargetVolume(0.9, hours, 0.2 * hours, 0.3 * hours, dead=[wasting]),
        cbm.TypeChange({0: {1: 0.1 * hours}}),
        cbm.CellValue("mark", cbm.ByType({1: 2.0}, 1.0)),
    ]


def sheets(hours):
    def squared(p, q, n, r, strength):
        return strength * (1 - p @ q) * (1.5 - r) ** 2

    return [
        cbm.CellCycle(8 / hours, 1 / hours, stagger=True),
        cbm.DivisionAxis("polarity", across=True),
        cbm.Polarity(squared, 1.5, 0.1 * hours),
        cbm.Bending(0.5 * hours, 0.2),
        cbm.Alignment(0.1 * hours),
        cbm.PolarAdhesion(0.05 * hours),
        cbm.ContactTurning(0.02 * hours),
        cbm.PolarCrawling(0.02 * hours, 100 / hours),
        cbm.Lumen(pumping=0.05 * hours),
        cbm.Remove("x > 9"),
    ]


def cells_for(events):
    ring = cbm.lattices.shell(12, distance=1.9, dimension=2)
    return cbm.Cells(ring, state={"polarity": ring}) if events is sheets else CELLS


MODELS = (clocks, sizes, schedules, signals, lives, bodies, sheets)
