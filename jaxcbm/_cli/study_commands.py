"""`jaxcbm sweep`, `sensitivity` and `optimize`."""

import argparse
import collections
import os
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

from .._core.files import make_folder
from .._core.text import aligned
from .._export.exports import write_csv, write_figure
from .._scenarios import places
from .._studies import sweep_folder
from .._studies.optimize import optimize as optimize_scenario
from .._studies.optimum import require_free
from .._studies.sensitivity import sensitivity as sensitivity_of
from .._studies.sweep import ERROR, Table, carry_out
from .._studies.sweep import sweep as sweep_scenario
from . import hardware
from .launchers import launched_job
from .overrides import scenario_named
from .report_commands import out_directory, plotting
from .timing import resumable, say_done

SHOWN = 10  # parameters for each measure, and reasons for failed runs
MOST_VALUES = 10**7  # in one range


def sweep(args: argparse.Namespace) -> int:
    share = _share(args)
    devices = _devices(args, args.precision)
    values = dict(map(_values_of, args.vary))
    if len(values) < len(args.vary):
        raise ValueError("--vary names a value twice")
    if share[1] > 1 and not args.out:
        raise ValueError("processes that share a sweep need one folder: give --out")
    scenario = scenario_named(args.scenario, args)
    out = _out(args, "sweep")
    options = {"measures": args.measures, "overwrite": args.overwrite, "progress": not args.quiet}
    return _finish_sweep(
        out,
        lambda: sweep_scenario(
            scenario, values, args.seeds, out=out, devices=devices, share=share, **options
        ),
    )


def resume_sweep(args: argparse.Namespace) -> int:
    out = Path(args.directory)
    if args.set or args.t_end is not None or args.until_cells is not None:
        raise ValueError(f"{out} holds a sweep, which can only go on as it began")
    request = sweep_folder.read_request(out)
    share = _share(args)
    devices = _devices(args, request.precision)
    return _finish_sweep(
        out, lambda: carry_out(request, out, False, not args.quiet, devices, share)
    )


def _share(args: argparse.Namespace) -> tuple[int, int]:
    if given := getattr(args, "share", None):
        number, _, count = given.partition("/")
        if not (number.isdigit() and count.isdigit()):
            raise ValueError(f"--share takes K/N, such as 0/4, got {given!r}")
        return int(number), int(count)
    job = launched_job(os.environ)
    return (0, 1) if job is None or job.interactive else (job.process_id, job.processes)


def _devices(args: argparse.Namespace, precision: str) -> list[jax.Device]:
    """The processes of a job do not join, so each takes one of the GPUs that it sees."""
    alone = argparse.Namespace(**{k: v for k, v in vars(args).items() if k != "distributed"})
    job = launched_job(os.environ)
    if job is not None:  # JAX would otherwise take most of every card for the first process
        os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    devices = hardware.set_up(alone, precision)
    seen = jax.devices(args.device)
    if devices is None and job is not None and len(seen) > 1:
        return [seen[job.local_id % len(seen)]]
    return devices or []


def _values_of(entry: str) -> tuple[str, Any]:
    name, _, text = entry.partition("=")
    parts = text.split(":")
    try:
        if len(parts) == 3 or parts[3:] == ["log"]:
            if not 0 < int(parts[2]) <= MOST_VALUES:
                raise ValueError(f"a range has 1 to {MOST_VALUES:,} values")
            spaced = np.geomspace if parts[3:] else np.linspace
            steps = spaced(float(parts[0]), float(parts[1]), int(parts[2]))
            numbers = [float(f"{value:.10g}") for value in steps]
            is_whole = all(map(str.isdigit, parts[:2])) and all(n.is_integer() for n in numbers)
            return name.strip(), list(map(int, numbers)) if is_whole else numbers
        (values,) = places.assignments([f"{name}=[{text}]"]).values()
        if isinstance(values, str):  # words without quotes
            each = (places.assignments([f"{name}={part.strip()}"]) for part in text.split(","))
            values = [own[name.strip()] for own in each]
        if not values:
            raise ValueError("it has no values")
    except ValueError as error:
        raise ValueError(
            f"--vary takes NAME=A,B,C or NAME=LOW:HIGH:N[:log], got {entry!r} ({error})"
        ) from error
    return name.strip(), values


def _finish_sweep(out: Path, start: Callable[[], Table]) -> int:
    plotting()
    started = time.perf_counter()
    table = resumable(out, start)
    reasons = collections.Counter(reason for reason in table[ERROR] if reason)
    print(f"rows         {len(table[ERROR]):,}, of which {reasons.total():,} are runs that failed")
    for reason, count in reasons.most_common(SHOWN):
        print(f"failed       {count:,} × {reason}")
    if (out / sweep_folder.TABLE).exists():
        say_done(started, f"{sweep_folder.TABLE} and {sweep_folder.FIGURE}", out)
    else:
        print(f"This share is done. The last to finish writes the table in {out}")
    return int(0 < reasons.total() == len(table[ERROR]))


def sensitivity(args: argparse.Namespace) -> int:
    hardware.set_up(args, args.precision)
    scenario = scenario_named(args.scenario, args)
    out = _out(args, "sensitivity")
    require_free(out, args.overwrite)
    started = time.perf_counter()
    options = {"seeds": args.seeds, "secants": args.secants, "progress": not args.quiet}
    table = sensitivity_of(
        scenario, args.measures, args.params, within=_within(args.within), **options
    )
    make_folder(out)
    write_csv(table, out / "sensitivity.csv")
    write_figure(plotting().sensitivity(table), out / "sensitivity.png")
    for measure in dict.fromkeys(table["measure"]):
        rows = [[measure, "value", "% for 1% more", "by"]]
        for k in np.flatnonzero(table["measure"] == measure)[:SHOWN]:
            effect = f"{table['elasticity'][k]:+.3f} ± {table['error'][k]:.3f}"
            effect = effect if np.isfinite(table["elasticity"][k]) else "unknown"
            rows.append(
                [table["parameter"][k], f"{table['value'][k]:g}", effect, table["method"][k]]
            )
        print("\n".join([*aligned(rows), ""]))
    for reason in dict.fromkeys(filter(None, table["reason"])):
        names = dict.fromkeys(table["parameter"][table["reason"] == reason])
        print(f"No gradient for {', '.join(names)}: {reason}.")
    say_done(started, "sensitivity.csv and sensitivity.png", out)
    return 0


def _within(entries: list[str] | None) -> float | dict[str, tuple[float, float]] | None:
    try:
        if entries and len(entries) == 1 and "=" not in entries[0]:
            return float(entries[0])
        ranges = {}
        for entry in entries or ():
            name, _, ends = entry.partition("=")
            low, high = map(float, ends.split(":"))
            ranges[name.strip()] = (low, high)
    except ValueError:
        raise ValueError(f"--within takes a factor, or NAME=LOW:HIGH, got {entries}") from None
    return ranges or None


def optimize(args: argparse.Namespace) -> int:
    hardware.set_up(args, args.precision)
    scenario = scenario_named(args.scenario, args)
    out = _out(args, "optimum")
    totals: dict[str, Any] = {}
    for entry in args.total or ():
        totals |= places.assignments([entry]) if "=" in entry else {entry: None}
    plotting()
    started = time.perf_counter()
    names = ("posterior", "steps", "seeds", "confirm", "secants", "overwrite")
    result = optimize_scenario(
        scenario,
        args.minimize,
        args.params,
        total=totals,
        limits=args.limit or (),
        out=out,
        progress=not args.quiet,
        **{name: getattr(args, name) for name in names},
    )
    print(result)
    say_done(started, "scenario.toml, optimum.png and the report", out)
    return int(bool(result.unmet))


def _out(args: argparse.Namespace, kind: str) -> Path:
    return out_directory(args, f"{Path(args.scenario).stem}-{kind}")
