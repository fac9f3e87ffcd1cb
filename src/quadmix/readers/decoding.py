"""From bytes to text. What a file does not mark is either reported as a guess or asked for."""

import codecs
import re

from quadmix.errors import DataError, warn
from quadmix.readers.source import Source
from quadmix.wording import shown

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_LATIN_PAGES = ["cp1252", "cp1250", "cp1254", "cp1257"]
_OTHER_PAGES = ["cp1251", "cp1253", "cp1255", "cp1256", "cp874", "cp932", "gbk", "cp949", "cp950"]
_ACCENTED = "ÀÁÂÃÄÅÆÇÈÉÊËÍÎÏÑÓÔÕÖØÚÜßàáâãäåæçèéêëìíîïñòóôõöøùúûüœ"
_SIGNS = "\xa0–—‘’“”…€£°µ²"
# Western text has a few accents in words of plain letters. Other scripts come out as words of accents alone.
_NOT_WESTERN = re.compile(
    f"[^\\x00-\\x7f{_ACCENTED}{_SIGNS}]|[{_ACCENTED}]{{4}}|(?<![^\\W\\d])[{_ACCENTED}]{{2,}}(?![^\\W\\d])"
    f"|[€£°²“‘][{_ACCENTED}]|[a-z][ÀÁÂÃÄÅÆÇÈÉÊËÍÎÏÑÓÔÕÖØÚÜ]"
)
_SAMPLE = 200_000


def decode(data: bytes, source: Source) -> str:
    """The file's text, with every line end as a newline."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    encoding = encoding or source.encoding or _unmarked_utf16(data)
    if encoding is None:
        if len(re.findall(rb"[\x01-\x08\x0e-\x19]", data[:2000])) > len(data[:2000]) / 50:
            raise DataError(
                f"{source.path} is not text, nor a Parquet, Arrow, Excel, Stata or SPSS file. Save it as CSV."
            )
        encoding = _guess(data, source)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        raise DataError(
            f"{source.path}, line {_line(data, error.start)}: the bytes {data[error.start : error.end]!r} "
            f"are not valid {encoding}. Save the file as UTF-8, or name its encoding with "
            f"{source.prefix}encoding."
        ) from error
    except (LookupError, UnicodeError) as error:
        raise DataError(
            f"{source.prefix}encoding {encoding!r} is not a text encoding. Examples: utf-8, cp1252, cp1251, "
            "gbk."
        ) from error
    # DOS programs end a file with Ctrl-Z.
    return text.replace("\r\n", "\n").replace("\r", "\n").removesuffix("\x1a")


def _unmarked_utf16(data: bytes) -> str | None:
    even, odd = data[:400:2], data[1:400:2]
    for zeros, letters, name in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if zeros.count(0) > len(zeros) / 2 and letters.count(0) < len(letters) / 10:
            return name
    return None


def _line(data: bytes, position: int) -> int:
    return max(data.count(b"\n", 0, position), data.count(b"\r", 0, position)) + 1


def _guess(data: bytes, source: Source) -> str:
    try:
        data.decode("utf-8")
    except UnicodeDecodeError as error:
        start = error.start
    else:
        return "utf-8"

    around = data[max(start - _SAMPLE, 0) : start + _SAMPLE].decode("utf-8", "replace")
    if len(re.findall(r"[^\x00-\x7f\ufffd]", around)) >= around.count("\ufffd"):
        return "utf-8"  # with a stray byte, which the caller reports

    words = re.split(rb'[,;"\t\r\n]', data[max(start - 40, 0) : start + _SAMPLE])
    words = [word for word in words if not word.isascii()]
    encoding, candidates = _code_page(b" ".join(words))
    flag = f"{source.prefix}encoding"
    if encoding is None:
        readings = {shown(words[0].decode(name, "replace")): name for name in reversed(candidates)}
        offers = ", ".join(f"{word} with {flag} {name}" for word, name in reversed(readings.items()))
        raise DataError(
            f"{source.path} is not UTF-8, and its encoding is not clear. Line {_line(data, start)} reads "
            f"{offers}. Give the flag that is right, or save the file as UTF-8."
        )
    examples = ", ".join(shown(word.decode(encoding, "replace")) for word in list(dict.fromkeys(words))[:3])
    warn(f"{source.path} is not UTF-8 and was read as {encoding}: {examples}. If that is wrong, give {flag}.")
    return encoding


def _code_page(sample: bytes) -> tuple[str | None, list[str]]:
    """The Windows code page that stands out, if one does, and the likely ones."""
    # Statistics cannot tell the Latin pages apart on a list of place names.
    if not _NOT_WESTERN.search(sample.decode("cp1252", "replace")):
        return "cp1252", []

    from charset_normalizer import from_bytes

    matches = list(from_bytes(sample, cp_isolation=_LATIN_PAGES + _OTHER_PAGES, preemptive_behaviour=False))
    candidates = list(dict.fromkeys([match.encoding for match in matches[:5]] + _LATIN_PAGES[:2]))
    if matches and matches[0].encoding in _OTHER_PAGES:
        lead = matches[0].coherence - max((match.coherence for match in matches[1:]), default=0.0)
        if lead >= 0.2:
            return matches[0].encoding, candidates
    return None, candidates
