"""Read a table as people really save it: `read_table` finds the cells; `Stored.frame` gives them types."""

import re

from quadmix.disk import reading
from quadmix.errors import DataError
from quadmix.readers.source import Source, Wanted
from quadmix.readers.stored import Stored
from quadmix.readers.text.delimited import read_delimited
from quadmix.readers.typed_files import read_arrow, read_statistical
from quadmix.readers.unpacking import Content, opened
from quadmix.readers.workbooks import read_workbook

_FORMATS = (
    (rb"PAR1\x15|ARROW1\0|\xff\xff\xff\xff", read_arrow),
    (rb"\$FL[23]|<stata_dta>|[h-s][\x01\x02]\x01", read_statistical),
    (rb"PK\x03\x04|\xd0\xcf\x11\xe0", read_workbook),
)


def read_table(source: Source, wanted: Wanted) -> Stored:
    """Read the wanted columns. The format is told by the file's content, whatever its name."""
    with reading(source.path), opened(source.path) as content:
        return table_in(content, source, wanted)


def table_in(content: Content, source: Source, wanted: Wanted) -> Stored:
    """`read_table`, of a file that is open."""
    read = next((read for start, read in _FORMATS if re.match(start, content.head)), read_delimited)
    table = read(content, source, wanted)
    if not len(table.rows):
        raise DataError(f"{source.path} has a header but no rows of data.")
    return table
