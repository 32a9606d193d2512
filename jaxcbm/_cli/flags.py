"""The flags that most commands share."""

import argparse

from .._scenarios.scenario import built_in


def scenario_help() -> str:
    return f"a TOML file, a PhysiCell project's XML file, or one of: {', '.join(built_in())}"


def add_output(command: argparse.ArgumentParser, kind: str, text: str) -> None:
    command.add_argument("--out", metavar=kind, help=text)
    command.add_argument("--overwrite", action="store_true", help="replace what --out names")


def add_hardware(command: argparse.ArgumentParser, precision: bool, split: bool) -> None:
    group = command.add_argument_group("hardware")
    group.add_argument(
        "--device", choices=("cpu", "gpu"), help="fail if there is none (default: JAX's choice)"
    )
    if precision:
        group.add_argument(
            "--precision",
            choices=("float64", "float32"),
            default="float64",
            help="of all numbers (default: float64)",
        )
    group.add_argument(
        "--command-buffers",
        action="store_true",
        help="has no effect, and says so: a run that left its loops to the GPU never ended",
    )
    if split:
        group.add_argument(
            "--devices",
            type=int,
            metavar="N",
            help="split the cells over N devices of each process",
        )
        group.add_argument(
            "--distributed",
            action="store_true",
            help="join the processes of a job, as happens by itself under srun and mpirun",
        )
        group.add_argument(
            "--no-distributed", action="store_true", help="run alone, even as a task of a job"
        )
        group.add_argument(
            "--join-timeout",
            type=float,
            metavar="SECONDS",
            help="to wait for the other processes (default: 120 in a job, else 300)",
        )
        group.add_argument(
            "--coordinator",
            metavar="HOST:PORT",
            help="the first process's address, if no launcher tells it",
        )
        group.add_argument(
            "--processes", type=int, metavar="N", help="their number, with --coordinator"
        )
        group.add_argument(
            "--process-id",
            type=int,
            metavar="K",
            help="this one's number from 0, with --coordinator",
        )
