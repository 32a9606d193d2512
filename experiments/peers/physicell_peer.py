"""Runs a project with a binary of PhysiCell's template, which the user has built."""

import shutil
import subprocess
import time
from pathlib import Path
from xml.etree import ElementTree

THREADS = 2


def run(binary: Path, settings: Path, folder: Path, seed: int = 0, minutes: float = 0) -> float:
    """The seconds that it takes, by default for the project's whole time.

    It stores the project's full data in `folder`/output, as we store frames, but draws no pictures.
    """
    shutil.copytree(settings.parent, folder / "config", copy_function=shutil.copyfile)
    (folder / "output").mkdir()
    changes = {
        "parallel/omp_num_threads": THREADS,
        "save/folder": "output",
        "save/SVG/enable": "false",
        "options/random_seed": seed,
        "user_parameters/random_seed": seed,
    } | ({"overall/max_time": minutes} if minutes else {})
    tree = ElementTree.parse(settings)
    for path, value in changes.items():
        for element in tree.iterfind(path):
            element.text = str(value)
    tree.write(folder / "settings.xml")
    start = time.perf_counter()
    subprocess.run([binary.resolve(), "settings.xml"], cwd=folder, check=True, capture_output=True)
    return time.perf_counter() - start
