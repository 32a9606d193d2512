"""CBMOS 0.3.0, the paper's own package."""

import time

import matplotlib.style
import numpy as np


def run(x: np.ndarray, t_end: float, tol: float = 0.005) -> tuple[float, np.ndarray, int]:
    """Its SRFE: the time, the final positions and the number of steps."""
    # It asks for a style that matplotlib has renamed.
    matplotlib.style.library.setdefault("seaborn", matplotlib.style.library["seaborn-v0_8"])
    import cbmos
    from cbmos.force_functions import Cubic
    from cbmos.solvers import euler_forward

    model = cbmos.CBModel(Cubic(), euler_forward.solve_ivp, x.shape[1])
    velocity = model._ode_system({"mu": 5.7, "s": 1.0, "rA": 1.5})
    start = time.perf_counter()
    result = euler_forward.solve_ivp(velocity, (0, t_end), x.ravel(), eps=tol, eta=1e-4)
    return time.perf_counter() - start, result.y[:, -1].reshape(x.shape), len(result.t) - 1
