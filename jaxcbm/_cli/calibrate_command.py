"""`jaxcbm calibrate`, and `jaxcbm resume` of its folder."""

import argparse
import time
from collections.abc import Callable
from pathlib import Path

from .._calibration.calibrate import calibrate as calibrate_scenario
from .._calibration.calibrate import carry_out
from .._calibration.journal import read_request
from .._calibration.result import Calibration
from .._core.checks import resuming
from .._scenarios.scenario import read_scenario
from . import hardware
from .overrides import scenario_values
from .report_commands import out_directory, plotting
from .timing import resumable, say_done

READING = ("columns", "measure", "delimiter", "decimal", "encoding", "sheet")


def calibrate(args: argparse.Namespace) -> int:
    hardware.set_up(args, args.precision)
    scenario = read_scenario(args.scenario, scenario_values(args))
    out = out_directory(args, f"{Path(args.scenario).stem}-calibration")
    return _finish(
        out,
        lambda: calibrate_scenario(
            scenario,
            args.data,
            args.params is not None and (args.params or True),
            fit_on=args.fit_on,
            profile=args.profile is not None and (args.profile or True),
            seeds=args.seeds,
            secants=args.secants,
            posterior=args.posterior,
            out=out,
            overwrite=args.overwrite,
            progress=not args.quiet,
            **{name: getattr(args, name) for name in READING},
        ),
    )


@resuming()
def resume(args: argparse.Namespace) -> int:
    out = Path(args.directory)
    if args.set or any(getattr(args, n) is not None for n in ("t_end", "until_cells", "devices")):
        raise ValueError(f"{out} holds a calibration, which can only go on as it began")
    request = read_request(out)
    hardware.set_up(args, request.precision)
    return _finish(out, lambda: carry_out(request, out, False, not args.quiet))


def _finish(out: Path, start: Callable[[], Calibration]) -> int:
    plotting()
    started = time.perf_counter()
    result = resumable(out, start)
    print(result)
    say_done(started, "scenario.toml, prediction.csv, calibration.png and more", out)
    return 0 if result.converged else 1
