"""`jaxcbm fit`."""

import argparse
import dataclasses
import warnings
from pathlib import Path

from .._core.checks import require_choice
from .._core.errors import SimulationWarning
from .._mechanics.potential import Potential
from .._tables.tracks import read_tracks
from .._track_fit.families import starts_of
from .._track_fit.fit import FREE, LAWS, fit_tracks
from .._track_fit.result import FILES
from . import hardware
from .arguments import reading_options
from .overrides import UNITS, allowed_values
from .report_commands import plotting, require_free


def fit(args: argparse.Namespace) -> int:
    hardware.set_up(args, args.precision)
    if args.out:
        plotting()  # saving draws a figure, and must need no display
        for name in FILES:
            require_free(Path(args.out, name), args.overwrite)
    require_choice("potential", args.potential, [FREE, *LAWS])
    fields = () if args.potential == FREE else dataclasses.fields(LAWS[args.potential])
    own = (f"model.potential.{field.name}" for field in fields)
    held = allowed_values(args, ("solver.tol", *UNITS, *own))
    tol = held.pop("tol", args.tol)
    units = {name: held.pop(name) for name in ("length", "time") if name in held}
    potential: Potential | str = FREE
    starts = starts_of(args.params or [field.name for field in fields[:1]])
    if args.potential != FREE:
        potential = LAWS[args.potential](**held)
        starts |= {name: value for name, value in held.items() if name in starts}

    with warnings.catch_warnings():
        # The fit takes the spacing for a size that is missing, and says so itself.
        warnings.filterwarnings("ignore", ".*but their default radius", SimulationWarning)
        options = reading_options(args)
        tracks = read_tracks(args.tracks, interval=args.interval, edges=args.edges, **options)
    tracks = dataclasses.replace(tracks, units=dataclasses.replace(tracks.units, **units))
    print(tracks, flush=True)
    # A number has gone into the tracks, where it may only have filled the gaps between sizes.
    is_one_size = tracks.radii is not None and (tracks.radii == args.radius).all()
    result = fit_tracks(
        tracks,
        potential,
        starts,
        by_type=args.by_type,
        radius=args.radius if is_one_size or args.radius == "auto" else None,
        cutoff=args.cutoff,
        localization_error=args.localization_error,
        drift=not args.keep_drift,
        tol=tol,
        progress=not args.quiet,
    )
    print(result)
    if args.out:
        print(f"wrote {', '.join(map(str, result.save(args.out)))}")
    return 0 if result.converged else 1
