import pytest

from stopwise.readers.files import joined, read
from stopwise.readers.reading import Options, Remarks


@pytest.fixture
def rows(tmp_path):
    """Gives the rows of a file with this content, and the kinds of its warnings."""

    def reading(content=None, **options):
        if content is not None:
            (tmp_path / "data").write_text(content)
        remarks = Remarks()
        keys, values, times = joined(read(str(tmp_path / "data"), Options(**options), remarks))
        times = [None] * len(keys) if times is None else times.tolist()
        return list(zip(keys, values, times, strict=True)), set(remarks.counts)

    return reading
