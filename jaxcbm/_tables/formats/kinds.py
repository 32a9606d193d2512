"""Says what a file is that cannot be read, and what to give instead."""

import re
from pathlib import Path

from ..text_rows import TableError, require_few_bytes

_SAVE = "Export its cells as CSV"
# The first bytes, what they mean, and the remedy.
KINDS = (
    (rb"MATLAB 7\.3", "a MATLAB 7.3 file", "Save its cells with writetable"),
    (rb"\x89HDF\r\n", "an HDF5 file, as of Imaris, ilastik, btrack or AnnData", _SAVE),
    (rb"\xd0\xcf\x11\xe0", "an old Office file, such as .xls", "Save it as .xlsx or CSV"),
    (rb"%PDF", "a PDF document", _SAVE),
    (rb"\xff\xd8\xff", "a JPEG picture", "Give a label image as TIFF or PNG"),
    (rb"GIF8[79]a", "a GIF picture", "Give a label image as TIFF or PNG"),
    (rb"ZISRAWFILE|\xda\xce\xbe\x0a|p\0\0\0.{4}\*", "a microscope's image", "Segment it first"),
    (rb"SQLite format 3", "an SQLite database", _SAVE),
    (rb"\x80[\x02-\x05]", "a Python pickle, which is not opened since it can run code", _SAVE),
    (rb"X\n\0\0\0[\x02\x03]|RD[AX][23]\n", "a file of R", "Save its cells with write.csv"),
    (rb"\x28\xb5\x2f\xfd|7z\xbc\xaf|Rar!|.{257}ustar", "an archive", "Unpack it first"),
    (rb"Iout", "an ImageJ selection", "Measure it, and save the results as CSV"),
    (rb"# vtk DataFile", "a VTK file", _SAVE),
    (rb"version https://git-lfs", "a Git LFS pointer, and not the data", "Run git lfs pull"),
    (
        rb'(\xef\xbb\xbf)?\s*(\{\s*["}]|\[\s*[\[{])',
        "JSON",
        "Read it with pandas, and give the table",
    ),
)


def refuse_other_kinds(head: bytes) -> None:
    for pattern, kind, remedy in KINDS:
        if re.match(pattern, head, re.DOTALL):
            raise TableError(f"it is {kind}. {remedy}")


def refuse_other_archives(path: Path) -> None:
    """Of all zip files, only a workbook is read."""
    import zipfile

    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            names = archive.namelist()
            size = sum(entry.file_size for entry in archive.infolist())
        if not any(name.startswith("xl/") for name in names):
            raise TableError(
                f"it is a zip archive with {', '.join(names[:3]) or 'nothing'}"
                f"{' and more' * (len(names) > 3)}, and no .xlsx workbook. Unpack it, or export "
                "its cells as CSV"
            )
        require_few_bytes(size)
