"""Where the error control ends: cells of unequal size, and a tissue that grows for days."""

import re
import warnings

import jax
import numpy as np

import jaxcbm as cbm

jax.config.update("jax_enable_x64", True)


def unequal_sizes():
    """The largest error in diameters of a small cell, over three draws with radii of 1:5."""
    model, errors = cbm.Model(cbm.potentials.Cubic()), []
    for seed in range(3):
        radius = np.where(np.random.default_rng(seed).random(150) < 0.5, 0.5, 2.5)
        x = cbm.lattices.ball(150, spacing=1.7 * radius.mean(), jitter=0.1, seed=seed)
        exact, *others = (
            cbm.simulate(model, cbm.Cells(x, radius), 2.0, solver).final.positions
            for solver in (cbm.Heun(0.0005), cbm.Multirate(0.005), cbm.Multirate(0.0005))
        )
        errors.append([np.linalg.norm(other - exact, axis=1).max() for other in others])
    print("largest error at tol = 0.005 and 0.0005:", np.max(errors, 0).round(2))


def grown(mu, hours, tol=0.005):
    model = cbm.Model(cbm.potentials.Cubic(mu), [cbm.CellCycle(24.0, 3.0, stagger=True)])
    return cbm.simulate(model, cbm.Cells(cbm.lattices.ball(50)), hours, cbm.Multirate(tol)).final


def size(mu, hours, tol=0.005):
    return cbm.losses.radius_of_gyration(grown(mu, hours, tol))


def growing_tissue():
    print("hours, cells, RMS shift of cells, change of radius, derivative in mu, amplification")
    for hours in (6.0, 24.0, 48.0, 96.0):
        plain, fine = (grown(5.7, hours, tol).positions for tol in (0.005, 0.00125))
        shift = np.sqrt(np.sum((plain - fine) ** 2, 1).mean())
        change = size(5.7, hours) / size(5.7, hours, 0.00125) - 1
        with warnings.catch_warnings(record=True) as told:
            warnings.simplefilter("always")
            slope = jax.grad(size)(5.7, hours)
        factor = re.findall(r"factor of (\S+),", str([w.message for w in told])) or ["no warning"]
        print(f"{hours:g}, {len(plain)}, {shift:.2g}, {change:.2%}, {slope:.2g}, {factor[0]}")


if __name__ == "__main__":
    unequal_sizes()
    growing_tissue()
