import pytest

import jaxcbm as cbm


@pytest.fixture
def read(tmp_path):
    def read(text, name="cells.csv", reader=cbm.read_cells, **options):
        (tmp_path / name).write_bytes(text if isinstance(text, bytes) else text.encode())
        return reader(tmp_path / name, **options)

    return read
