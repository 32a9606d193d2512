"""The flags of `jaxcbm sweep`, `sensitivity` and `optimize`."""

import argparse

from .flags import add_hardware, add_output, scenario_help


def add_sweep(command: argparse.ArgumentParser) -> None:
    _add_shared(command, "for the table and its figure; the same command continues in it")
    command.add_argument(
        "--vary",
        nargs="+",
        action="extend",
        default=[],
        metavar="NAME=VALUES",
        help="as NAME=0,1,2 or NAME=LOW:HIGH:N, with :log for even factors, or condition=A,B",
    )
    command.add_argument(
        "--seeds", type=int, metavar="N", help="the seeds 0 to N-1 (default: the scenario's own)"
    )
    command.add_argument(
        "--measures", nargs="+", metavar="NAME", help="the columns (default: all the usual ones)"
    )
    command.add_argument("--devices", type=int, metavar="N", help="share the runs over N devices")
    command.add_argument(
        "--share",
        metavar="K/N",
        help="make only share K of N, counted from 0, as happens by itself under srun and mpirun",
    )


def add_sensitivity(command: argparse.ArgumentParser) -> None:
    _add_shared(command, "for the table and its chart")
    command.add_argument(
        "--measures",
        nargs="+",
        metavar="NAME",
        help="at the end, or as average_NAME or peak_NAME (default: counts and the outer radius)",
    )
    command.add_argument(
        "--params", nargs="+", metavar="NAME", help="the numbers to rank (default: all)"
    )
    command.add_argument(
        "--within",
        nargs="+",
        metavar="NAME=LOW:HIGH",
        help="take the slopes over these ranges, or within one factor of all values",
    )
    command.add_argument(
        "--seeds", type=int, default=4, metavar="N", help="runs in each slope's mean (default: 4)"
    )
    command.add_argument("--secants", action="store_true", help="take no gradients")


def add_optimize(command: argparse.ArgumentParser) -> None:
    _add_shared(command, "for the best scenario, the report and its figure")
    command.add_argument(
        "--minimize",
        required=True,
        metavar="FORMULA",
        help="of measures at the end, or of average_NAME or peak_NAME",
    )
    command.add_argument(
        "--params",
        nargs="+",
        required=True,
        metavar="NAME[=START[:LOW:HIGH]]",
        help="what to choose: numbers, lists or whole schedules",
    )
    command.add_argument(
        "--total",
        action="append",
        metavar="NAME[=AMOUNT]",
        help="fixes a schedule's integral over the run, or a list's sum (default amount: as it is)",
    )
    command.add_argument(
        "--limit", action="append", metavar="COMPARISON", help="such as 'peak_count <= 5000'"
    )
    command.add_argument(
        "--posterior", metavar="PATH", help="a calibration's folder or its draws, to average over"
    )
    for flag, default, text in (
        ("--steps", 30, "of the search, at most"),
        ("--seeds", 2, "runs with a gradient in each step"),
        ("--confirm", 16, "fresh seeds on which start and result are compared"),
    ):
        command.add_argument(
            flag, type=int, default=default, metavar="N", help=f"{text} (default: {default})"
        )
    command.add_argument("--secants", action="store_true", help="take no gradients")


def _add_shared(command: argparse.ArgumentParser, output: str) -> None:
    command.add_argument("scenario", help=scenario_help())
    command.add_argument(
        "--condition", metavar="NAME", help="start from this one of the scenario's conditions"
    )
    command.add_argument("--quiet", action="store_true", help="show no progress")
    add_output(command, "DIR", output)
    add_hardware(command, precision=True, split=False)
