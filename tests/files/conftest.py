import pytest

import jaxasp as asp


@pytest.fixture
def read(tmp_path):
    def read(content, columns=None, **options):
        path = tmp_path / "run.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return asp.read_signals(path, columns, **options)

    return read
