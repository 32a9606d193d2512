"""Runs the notebooks, and saves them with their outputs.

python -m manual.notebooks [--melanoma ConfocalData.csv] [--hypoxia FOLDER] [NOTEBOOK ...]
"""

import argparse
import tempfile
from pathlib import Path

import nbclient
import nbformat

FOLDER = Path(__file__).parents[1] / "notebooks"
# What notebooks read that is no part of this project, by its flag: Browning et al.'s spheroids, and
# a project from PhysiCell's grammar_samples.
DATA = {"melanoma": "ConfocalData.csv", "hypoxia": "hypoxia/config"}


def needs_data(path: Path) -> str | None:
    """The flag of what it reads."""
    return next((flag for flag, name in DATA.items() if name in path.read_text("utf-8")), None)


def executed(path: Path, data: Path | None = None) -> nbformat.NotebookNode:
    """In an empty folder, and without the times and versions that would change on every run."""
    notebook = nbformat.read(path, 4)
    with tempfile.TemporaryDirectory() as folder:
        if data is not None:
            Path(folder, Path(DATA[str(needs_data(path))]).parts[0]).symlink_to(data.resolve())
        client = nbclient.NotebookClient(
            notebook, timeout=1200, record_timing=False, coalesce_streams=True
        )
        client.execute(cwd=folder)
    notebook.metadata.language_info = {"name": "python"}
    return notebook


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("notebooks", nargs="*", type=Path, default=sorted(FOLDER.glob("*.ipynb")))
    for flag, name in DATA.items():
        parser.add_argument(
            f"--{flag}", type=Path, metavar="PATH", help=f"of {Path(name).parts[0]}"
        )
    args = parser.parse_args()
    for path in args.notebooks:
        flag = needs_data(path)
        data = getattr(args, flag) if flag else None
        if flag and data is None:
            print(f"left {path.name} as it is: it needs --{flag}")
            continue
        nbformat.write(executed(path, data), path)
        print(f"refreshed {path.name}")


if __name__ == "__main__":
    main()
