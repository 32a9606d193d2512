"""Files that were packed with gzip, bzip2 or xz."""

import bz2
import contextlib
import gzip
import lzma
import re
import tempfile
import zlib
from collections.abc import Iterator
from pathlib import Path

from ..text_rows import as_table_error, blocks_within_limits

OPENERS = {rb"\x1f\x8b": gzip.open, rb"BZh[1-9]1AY": bz2.open, rb"\xfd7zXZ\0": lzma.open}


@contextlib.contextmanager
def unpacked(path: Path) -> Iterator[Path]:
    """The file itself, or for a while its content, under its name without the last suffix."""
    with open(path, "rb") as file:
        head = file.read(8)
    opener = next((opener for mark, opener in OPENERS.items() if re.match(mark, head)), None)
    if opener is None:
        yield path
        return
    with tempfile.TemporaryDirectory() as folder:
        plain = Path(folder, path.stem if path.suffix in (".gz", ".bz2", ".xz") else path.name)
        cause = "it is a compressed binary file that cannot be unpacked"
        checked = as_table_error(cause, EOFError, OSError, zlib.error, lzma.LZMAError)
        with checked, opener(path) as source, open(plain, "wb") as target:  # type: ignore[operator]
            target.writelines(blocks_within_limits(source))
        yield plain
