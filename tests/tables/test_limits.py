"""Files that are too large or too deeply nested are refused in a line, before they are parsed."""

import bz2
import gzip
import io
import lzma
import zipfile

import numpy as np
import pandas as pd
import pytest
import tifffile
import zarr

import jaxcbm as cbm
from jaxcbm._tables import text_rows

DEEP = 100_000


@pytest.fixture
def low_limits(monkeypatch):
    monkeypatch.setattr(text_rows, "MAX_ROWS", 1000)
    monkeypatch.setattr(text_rows, "MAX_BYTES", 10**6)
    monkeypatch.setattr(text_rows, "BLOCK", 2**14)


def workbook(change):
    """A workbook of 300 cells, after a change to the XML of its sheet."""
    plain, changed = io.BytesIO(), io.BytesIO()
    pd.DataFrame({"x": range(300), "y": 0}).to_excel(plain, index=False)
    with zipfile.ZipFile(plain) as old, zipfile.ZipFile(changed, "w", zipfile.ZIP_DEFLATED) as new:
        for name in old.namelist():
            new.writestr(name, change(old.read(name)) if "sheet1" in name else old.read(name))
    return changed.getvalue()


def npy(header):
    return b"\x93NUMPY\x01\x00" + len(header).to_bytes(2, "little") + header


@pytest.mark.usefixtures("low_limits")
@pytest.mark.parametrize("packer", [gzip, bz2, lzma])
@pytest.mark.parametrize(
    ("end", "encoding"), [("\n", "utf-8"), ("\r", "utf-8"), ("\r\n", "utf-16")]
)
def test_rows_are_counted_while_they_are_unpacked(read, packer, end, encoding):
    def packed(rows):
        return packer.compress(end.join(["x,y", *(f"{k},0" for k in range(rows))]).encode(encoding))

    assert len(read(packed(1000))) == 1000
    # The end is cut off, so a reader that got that far would give another message.
    with pytest.raises(ValueError, match="limit of 1,000 rows"):
        read(packed(20_000) + packed(20_000)[:-20])


@pytest.mark.usefixtures("low_limits")
def test_plain_text_is_measured_before_it_is_parsed(read):
    with pytest.raises(ValueError, match="limit of 1,000 rows"):
        read("x,y\n1,broken\n" + "1,2\n" * 2000)
    with pytest.raises(ValueError, match="a line of over"):
        read("x,y\n" + "1," * 2**15)


@pytest.mark.usefixtures("low_limits")
def test_the_bytes_of_a_packed_image_are_no_lines(read, tmp_path):
    image = np.zeros((90, 90), np.uint8)
    image[:50, :50] = ord("\n")
    tifffile.imwrite(tmp_path / "labels.tif", image)
    cells = read(gzip.compress((tmp_path / "labels.tif").read_bytes()), "labels.tif.gz")
    assert cells.positions.tolist() == [[24.5, 24.5]]


@pytest.mark.usefixtures("low_limits")
def test_formats_that_compress_are_refused_by_the_size_that_they_state(read, tmp_path):
    graph = zarr.open_group(tmp_path / "tracks.geff", mode="w")
    graph.attrs["geff"] = {}
    graph.create_array("nodes/ids", shape=10**12, chunks=1000, dtype="u8")
    with pytest.raises(ValueError, match="limit of 1,000 rows"):
        cbm.read_cells(tmp_path / "tracks.geff")
    with pytest.raises(ValueError, match="limit of 1,000 rows"):
        read("ply\nformat ascii 1.0\nelement vertex 2000\nproperty float x\nend_header\n")
    image = io.BytesIO()
    tifffile.imwrite(image, np.zeros((2000, 2000), np.uint8), compression="zlib")
    for content in (image.getvalue(), workbook(lambda sheet: sheet + b" " * 10**6)):
        with pytest.raises(ValueError, match="limit of .* GB"):
            read(content)


@pytest.mark.usefixtures("low_limits")
@pytest.mark.parametrize("kind", ["parquet", "feather"])
def test_arrow_tables_are_counted_before_they_are_loaded(tmp_path, kind, monkeypatch):
    getattr(pd.DataFrame({"x": np.zeros(2000)}), f"to_{kind}")(tmp_path / "cells")
    monkeypatch.delattr("jaxcbm._tables.formats.arrow.ArrayColumns")
    with pytest.raises(ValueError, match="limit of 1,000 rows"):
        cbm.read_cells(tmp_path / "cells")


BROKEN = {
    "XML": "<MultiCellDS>" + "<a>" * DEEP + "</a>" * DEEP + "</MultiCellDS>",
    "XML's encoding": '<?xml version="1.0" encoding="unknown"?><a/>',
    "JSON": "[" * DEEP,
    "lists in .npy": npy(b"[" * 4000 + b"]" * 4000),
    "signs in .npy": npy(b"-" * 9000 + b"1"),
    "sums in .npy": npy(b"1+" * 4500 + b"1"),
    "a workbook's last rows": workbook(lambda sheet: sheet[:-300]),
}


@pytest.mark.parametrize("name", BROKEN)
def test_deep_or_broken_files_are_refused_in_a_line(read, name):
    with pytest.raises(ValueError, match=r"\A.*cells\.csv: it .{,200}\Z"):
        read(BROKEN[name])


def test_deep_metadata_of_geff_are_refused_in_a_line(tmp_path):
    (tmp_path / "zarr.json").write_text("[" * DEEP + "]" * DEEP)
    with pytest.raises(ValueError, match=r"\A.*not a readable GEFF graph.{,200}\Z"):
        cbm.read_cells(tmp_path)
