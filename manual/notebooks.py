"""Runs the notebooks, and saves them with their outputs.

python -m manual.notebooks [--melanoma ConfocalData.csv] [NOTEBOOK ...]
"""

import argparse
import tempfile
from pathlib import Path

import nbclient
import nbformat

FOLDER = Path(__file__).parents[1] / "notebooks"
MELANOMA = "ConfocalData.csv"  # Browning et al.'s, which is no part of this project


def needs_data(path: Path) -> bool:
    return MELANOMA in path.read_text("utf-8")


def executed(path: Path, melanoma: Path | None = None) -> nbformat.NotebookNode:
    """In an empty folder, and without the times and versions that would change on every run."""
    notebook = nbformat.read(path, 4)
    with tempfile.TemporaryDirectory() as folder:
        if melanoma is not None:
            Path(folder, MELANOMA).symlink_to(melanoma.resolve())
        client = nbclient.NotebookClient(
            notebook, timeout=1200, record_timing=False, coalesce_streams=True
        )
        client.execute(cwd=folder)
    notebook.metadata.language_info = {"name": "python"}
    return notebook


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("notebooks", nargs="*", type=Path, default=sorted(FOLDER.glob("*.ipynb")))
    parser.add_argument("--melanoma", type=Path, metavar="FILE", help=f"the path of {MELANOMA}")
    args = parser.parse_args()
    for path in args.notebooks:
        if needs_data(path) and args.melanoma is None:
            print(f"left {path.name} as it is: it needs --melanoma")
            continue
        nbformat.write(executed(path, args.melanoma), path)
        print(f"refreshed {path.name}")


if __name__ == "__main__":
    main()
