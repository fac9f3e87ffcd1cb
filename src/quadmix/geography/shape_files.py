"""The JSON in a file of shapes, and what to tell those who give another format."""

import codecs
import json
import re
from pathlib import Path
from typing import Any

from quadmix.disk import reading
from quadmix.errors import DataError
from quadmix.readers.unpacking import opened

CONVERT = (
    "Convert it to GeoJSON, as with `ogr2ogr -f GeoJSON areas.geojson FILE` or mapshaper; or in Python "
    "give geopandas.read_file(FILE)."
)
_FORMATS = (
    (rb"\x00\x00\x27\x0a", "a shapefile"),
    (rb"SQLite format", "a GeoPackage"),
    (rb"PAR1", "a Parquet file"),
    (rb"fgb\x03", "a FlatGeobuf file"),
    (rb"(?:\xef\xbb\xbf)?\s*<", "XML, such as KML or a web page"),
)
_SHAPEFILE_PARTS = (".shp", ".shx", ".dbf", ".prj")
# Between the features of a GeoJSON sequence; DOS programs end a file with Ctrl-Z.
_BETWEEN = re.compile(r"[\s\x1e\x1a]*")


def json_in_file(path: str) -> Any:
    """The file's JSON, which may be compressed, and in any encoding of Unicode."""
    if re.match(r"https?://", path):
        raise DataError(f"{path} is a web address, and only files are read. Download it, and give its path.")
    if Path(path).suffix.lower() in _SHAPEFILE_PARTS:
        raise DataError(f"{path} is part of a shapefile. {CONVERT}")
    try:
        with reading(path), opened(path) as content:
            data = content.whole().read()
    except DataError as error:
        if "zip archive" not in str(error):
            raise
        raise DataError(f"{path} is a zip archive, but not of one GeoJSON file. {CONVERT}") from None
    return json_in_bytes(data, path)


def is_of_shapes(path: str, head: bytes) -> bool:
    """Whether a file that starts with `head` is no table, but JSON or another format of shapes."""
    start = head.replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe\x1e \t\r\n")
    return start[:1] == b"{" or Path(path).suffix.lower() in (".geojson", ".gpkg", ".kml", *_SHAPEFILE_PARTS)


def json_in_bytes(data: bytes, path: str) -> Any:
    """`json_in_file`, of a file that has been read."""
    for start, kind in _FORMATS:
        if re.match(start, data):
            raise DataError(f"{path} is {kind}. {CONVERT}")
    try:
        # Not as final, so that a file cut within a character is reported as cut.
        text = codecs.getincrementaldecoder(json.detect_encoding(data))().decode(data)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise DataError(
            f"{path} is not UTF-8, as GeoJSON must be: line {line} has "
            f"{error.object[max(error.start - 12, 0) : error.end + 12]!r}. Save it as UTF-8."
        ) from None
    return json_in_text(text, path)


def json_in_text(text: str, name: str) -> Any:
    """One JSON value; or, where one follows another, the list of them."""
    decoder, values, position = json.JSONDecoder(), [], 0
    try:
        while (gap := _BETWEEN.match(text, position)) and gap.end() < len(text):
            value, position = decoder.raw_decode(text, gap.end())
            values.append(value)
    except json.JSONDecodeError as error:
        place = f"before {text[error.pos : error.pos + 30]!r}" if text[error.pos :].strip() else "at its end"
        raise DataError(
            f"{name} is not valid JSON at line {error.lineno}, column {error.colno}, {place}. If it was cut "
            "short or edited, export it again as GeoJSON."
        ) from None
    except (RecursionError, ValueError) as error:
        raise DataError(f"{name} cannot be read as JSON ({error}). Export it again as GeoJSON.") from None
    if not values:
        raise DataError(f"{name} is empty. Give GeoJSON with a feature for each area.")
    return values[0] if len(values) == 1 else values
