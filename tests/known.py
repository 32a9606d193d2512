"""Answers that do not come from the library."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from scipy.integrate import solve_ivp
from scipy.spatial import KDTree

import jaxcbm as cbm

ROOT = Path(__file__).parents[1]
SHARED = ROOT.parent / "shared"
CUBIC = cbm.Model(cbm.potentials.Cubic())
OPENVT_K = 18.2816647214633
PAIR = np.array([[0.0, 0, 0], [0.3, 0, 0]])


def shared(name):
    if not (SHARED / name).exists():
        pytest.skip(f"{name} is not beside the project")
    return SHARED / name


def reference(name):
    return json.loads(shared(f"reference/{name}.json").read_text())


def cubic_g(r, mu=5.7):
    return mu * np.minimum(r - 1.5, 0) ** 2 * (r - 1)


def cubic_force(x, mu=5.7):
    a, b = KDTree(x).query_pairs(1.5, output_type="ndarray").T
    r = np.linalg.norm(x[b] - x[a], axis=1, keepdims=True)
    pull, force = cubic_g(r, mu) / r * (x[b] - x[a]), np.zeros_like(x)
    np.add.at(force, a, pull)
    np.add.at(force, b, -pull)
    return force


def exact_flow(x, t, mu=5.7):
    def velocity(_, y):
        return cubic_force(y.reshape(x.shape), mu).ravel()

    return (
        solve_ivp(velocity, (0, t), x.ravel(), "DOP853", rtol=1e-10, atol=1e-12)
        .y[:, -1]
        .reshape(x.shape)
    )


def openvt_width(t, k=OPENVT_K):
    angles = np.array([1, 3, 5, 7, 9]) * np.pi / 22
    return 10 - np.sum(np.exp(-4 * k * np.sin(angles) ** 2 * t) / np.tan(angles) ** 2) / 11


def divided(x, index, direction):
    step = 0.15 * np.array(direction) / np.linalg.norm(direction)
    x = np.vstack([x, x[index] + step])
    x[index] -= step
    return x


def cluster(n=30, seed=0):
    """A ball whose centre cell has just divided."""
    return divided(cbm.lattices.ball(n - 1, jitter=0.02, seed=seed), 0, (1, 2, 0.5))


def with_events(*events, **options):
    return cbm.Model(cbm.potentials.Cubic(), events, **options)


def polar(positions, polarity):
    return cbm.Cells(positions, state={"polarity": polarity})


def central(f, x, h=1e-6):
    return (np.asarray(f(x + h)) - np.asarray(f(x - h))) / (2 * h)


def python(*arguments, **options):
    command = [sys.executable, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=600, **options)


def shows_data(picture):
    """Axes and labels are black and grey, so a picture of nothing has no coloured pixel."""
    with Image.open(picture) as image:
        return (np.ptp(np.asarray(image.convert("RGB")), axis=2) > 40).sum() > 100


def thorough(*values):
    """Parameters that are run only with -m thorough."""
    return [pytest.param(value, marks=pytest.mark.thorough) for value in values]


BIRTH_AND_DEATH = """
units = { length = "µm", time = "days" }
cells = { lattice = "ball", dimension = 2, n = 400, radius = 8.0 }
model.potential = { kind = "Cubic", mu = 5.0 }
model.events = [
    { kind = "CellCycle", mean = 1.25, distribution = "exponential" },
    { kind = "Death", rate = 0.5 },
]
solver = { kind = "Chebyshev", tol = 0.05 }
run = { t_end = 2.0, save_every = 1.0 }
"""


def scenario_of(text, folder):
    (path := folder / "colony.toml").write_text(text, "utf-8")
    return cbm.read_scenario(path)
