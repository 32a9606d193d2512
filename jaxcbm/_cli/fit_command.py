"""`jaxcbm fit`."""

import argparse
import dataclasses
import json
from pathlib import Path
from typing import cast

import numpy as np
from jax import Array
from jaxtyping import Float

from .._api.simulate import simulate
from .._core.checks import require_choice
from .._core.files import write_atomically
from .._core.typing import Scalar
from .._engine.model import Model
from .._fitting.fit import fit as minimise
from .._fitting.losses import track_residuals
from .._mechanics.potential import Potential
from .._solvers.multirate.solver import Multirate
from .._storage import description
from .._storage.formats import FIT_VERSION
from .._tables.tracks import read_tracks
from . import hardware
from .arguments import reading_options
from .overrides import allowed_values
from .report_commands import require_free, save_picture


def fit(args: argparse.Namespace) -> int:
    hardware.set_up(args, args.precision)
    if args.out:
        require_free(Path(args.out, "fit.json"), args.overwrite)
    require_choice("potential", args.potential, set(description.POTENTIALS) - {"Sum", "Tabulated"})
    law = description.POTENTIALS[args.potential]
    own = (f"model.potential.{field.name}" for field in dataclasses.fields(law))
    held = allowed_values(args, ("solver.tol", *own))
    solver = Multirate(held.pop("tol", args.tol))
    tracks = read_tracks(args.tracks, interval=args.interval, **reading_options(args))
    observed = tracks.positions[:, : len(tracks.cells)]
    print(f"{tracks}; fitting the {len(tracks.cells):,} that start in the first frame")

    def residuals(params: dict[str, Scalar]) -> Float[Array, " residuals"]:
        solution = simulate(
            Model(law(**held | params)), tracks.cells, tracks.ts[-1], solver, tracks.ts[1:]
        )
        return track_residuals(solution, observed[1:])

    start = _start(law, args.params, tracks.ts[-1])
    start |= {name: value for name, value in held.items() if name in start}
    result = minimise(residuals, start, positive=True, progress=not args.quiet)
    explained = 1 - result.loss / np.nanmean((observed[1:] - observed[0]) ** 2)
    print(result)
    print(f"The model explains {explained:.1%} of the squared displacement.")
    if args.out:
        Path(args.out).mkdir(parents=True, exist_ok=True)
        report = {
            "format_version": FIT_VERSION,
            "potential": args.potential,
            "explained": explained,
        }
        report |= {
            name: getattr(result, name)
            for name in ("status", "params", "stderr", "confounded", "history")
        }
        write_atomically(
            Path(args.out, "fit.json"), json.dumps(description.describe(report), indent=1).encode()
        )
        save_picture(lambda plot: plot.fit(result), Path(args.out, "fit.png"))
        print(f"wrote {Path(args.out, 'fit.json')} and {Path(args.out, 'fit.png')}")
    return 0 if result.converged else 1


def _start(law: type[Potential], wanted: list[str] | None, duration: float) -> dict[str, float]:
    fields = [field for field in dataclasses.fields(law) if not field.metadata.get("static")]
    defaults = {field.name: cast(float, field.default) for field in fields}
    # The first parameter is a rate. Where it is far too high, the cells have stopped before the
    # second frame and the loss is flat, so it starts from the length of the recording.
    defaults[fields[0].name] /= duration
    start = {}
    for entry in wanted or [fields[0].name]:
        name, _, value = entry.partition("=")
        require_choice(f"parameter of {law.__name__}", name, defaults)
        try:
            start[name] = float(value or defaults[name])
        except ValueError:
            raise ValueError(f"--params {entry}: the start must be a number") from None
    return start
