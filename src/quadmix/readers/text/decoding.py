"""From bytes to text. What a file does not mark is either reported as a guess or asked for."""

import codecs
import re
from collections.abc import Iterator

import numpy as np

from quadmix.errors import DataError, warn
from quadmix.readers.source import Source
from quadmix.readers.unpacking import Content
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
PIECE = 1 << 20  # bytes: enough to spread the cost of each call, and little beside the columns that are kept


def utf8_pieces(content: Content, source: Source) -> Iterator[bytes]:
    """The file's text as UTF-8, a piece at a time, with every line end as a newline."""
    data = content.read(max(PIECE, 2000))
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    encoding = encoding or source.encoding or _unmarked_utf16(data)
    if encoding is None and len(re.findall(rb"[\x01-\x08\x0e-\x19]", data[:2000])) > len(data[:2000]) / 50:
        raise DataError(
            f"{source.path} is not text, nor a Parquet, Arrow, Excel, Stata or SPSS file. Save it as CSV."
        )
    decoder = None if encoding is None else _decoder(encoding, source)
    lines, held = 0, b""
    while data:
        following = content.read(PIECE)
        if decoder is None and not data.isascii():  # until then, every encoding in question reads alike
            encoding = _guess(data + following, source, lines)
            decoder = _decoder(encoding, source)
        try:
            text = held + (data if decoder is None else decoder.decode(data, not following).encode())
        except UnicodeDecodeError as error:
            raise DataError(
                f"{source.path}, line {lines + _line(error.object, error.start)}: the bytes "
                f"{error.object[error.start : error.end]!r} are not valid {encoding}. Save the file as "
                f"UTF-8, or name its encoding with {source.prefix}encoding."
            ) from error
        # The newline of a Windows line end may be in the next piece. DOS programs end a file with Ctrl-Z.
        held = b"\r" if following and text.endswith(b"\r") else b""
        text = _with_newlines(text.removesuffix(held if following else b"\x1a"))
        lines += int(np.count_nonzero(np.frombuffer(text, np.uint8) == ord("\n")))
        yield text
        data = following


def _decoder(encoding: str, source: Source) -> codecs.IncrementalDecoder:
    try:
        "a".encode(encoding)
        return codecs.getincrementaldecoder(encoding)()
    except (LookupError, UnicodeError) as error:
        raise DataError(
            f"{source.prefix}encoding {encoding!r} is not a text encoding. Examples: utf-8, cp1252, cp1251, "
            "gbk."
        ) from error


def _with_newlines(text: bytes) -> bytes:
    if b"\r" not in text:
        return text
    array = np.frombuffer(text, np.uint8)
    returns = array == ord("\r")
    if returns[-1] or (returns[:-1] & (array[1:] != ord("\n"))).any():
        return text.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return text.replace(b"\r", b"")  # several times as quick


def _unmarked_utf16(data: bytes) -> str | None:
    even, odd = data[:400:2], data[1:400:2]
    for zeros, letters, name in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if zeros.count(0) > len(zeros) / 2 and letters.count(0) < len(letters) / 10:
            return name
    return None


def _line(data: bytes, position: int) -> int:
    return max(data.count(b"\n", 0, position), data.count(b"\r", 0, position)) + 1


def _guess(data: bytes, source: Source, lines: int) -> str:
    """The encoding of `data`, which follows `lines` lines of ASCII and may end within a character."""
    try:
        codecs.getincrementaldecoder("utf-8")().decode(data, len(data) <= PIECE)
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
            f"{source.path} is not UTF-8, and its encoding is not clear. Line {lines + _line(data, start)} "
            f"reads {offers}. Give the flag that is right, or save the file as UTF-8."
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
