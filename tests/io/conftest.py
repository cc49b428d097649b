import io

import pytest

from robustm._io import read_table


@pytest.fixture(scope="session")
def read():
    """Read a table from text or bytes."""

    def read(content, **options):
        data = content.encode() if isinstance(content, str) else content
        return read_table(io.BytesIO(data), **options)

    return read
