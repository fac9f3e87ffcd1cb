import pandas as pd
import pytest

from quadmix.readers.file_table import read_table
from quadmix.readers.source import Kinds, Source, Wanted


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    """Reads some bytes or text as a file, and gives each column as a list."""
    path = tmp_path_factory.mktemp("tables") / "table"

    def read(content, names=("y", "x", "town"), kinds=None, **form):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        kinds = kinds or Kinds()
        spelt = {*kinds.labels, *kinds.groups, *kinds.matched}
        wanted = Wanted(tuple(names), others=not names, spelt=spelt, missing=kinds.missing)
        frame = read_table(Source(str(path), **form), wanted).frame(kinds)
        return {name: [None if pd.isna(v) else v for v in column] for name, column in frame.items()}

    return read
