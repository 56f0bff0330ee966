import pytest


@pytest.fixture
def table(tmp_path):
    """Write text or bytes as a table, beside empty files of the given names."""

    def write(content, *files, name="table.csv"):
        for file in files:
            (tmp_path / file).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / file).touch()
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write
