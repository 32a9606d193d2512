"""The files that a finished calibration leaves in its folder."""

from pathlib import Path

from .._core.files import write_atomically
from .._export.exports import write_csv, write_figure
from .._storage.formats import CALIBRATION_VERSION, write_json
from .result import Calibration

RESULTS = (
    "scenario.toml",
    "prediction.csv",
    "curves.csv",
    "calibration.png",
    "profiles.png",
    "responses.png",
    "posterior.csv",
    "posterior.png",
    "report.txt",
    "report.json",
)


def remove_results(directory: Path) -> None:
    """Those of an earlier calibration must not be taken for the new one's."""
    for name in RESULTS:
        (directory / name).unlink(missing_ok=True)


def write_results(result: Calibration, directory: Path) -> None:
    result.scenario.save(directory / "scenario.toml")
    write_csv(result.prediction, directory / "prediction.csv", keep_numerals=True)
    write_csv(result.curves, directory / "curves.csv", keep_numerals=True)
    write_atomically(directory / "report.txt", f"{result}\n".encode())
    names = (
        "converged",
        "params",
        "intervals",
        "correlation",
        "undetermined",
        "rms",
        "notes",
        "runs",
        "derivatives",
        "by_secants",
        "responses",
        "effective_draws",
    )
    report = {name: getattr(result, name) for name in names}
    report["profiles"] = {name: profile._asdict() for name, profile in result.profiles.items()}
    write_json(directory / "report.json", report, CALIBRATION_VERSION, indent=1)
    write_figure(result.plot(), directory / "calibration.png")
    if result.profiles:
        write_figure(result.plot_profiles(), directory / "profiles.png")
    if result.responses:
        write_figure(result.plot_responses(), directory / "responses.png")
    if result.posterior:
        write_csv(result.posterior, directory / "posterior.csv")
        write_figure(result.plot_posterior(), directory / "posterior.png")
