"""Bytes to text, whichever way it was saved."""

import codecs
import re
import unicodedata
from collections.abc import Iterable
from pathlib import Path

from hsbl_jax.errors import InputError
from hsbl_jax.files.reading import Log

# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = "cp1252 cp1250 cp1251 cp1253 cp1254 cp1257 gbk cp932 cp949 cp950 mac-roman cp850"
_NOT_TEXT = {
    b"\xd0\xcf\x11\xe0": "an old or password-protected Excel workbook. Save it as plain XLSX",
    b"\x1f\x8b": "compressed with gzip. Unpack it",
    b"PK\x03\x04": "a zip archive or an office document. Unpack it, or save it as XLSX or CSV",
    b'"TOB': "in a binary format of Campbell loggers. Convert it to TOA5",
    b"TDSm": "a TDMS file. Export it as LVM or CSV",
    b"%PDF": "a PDF. Save its numbers as CSV",
    b"\x80\x04\x95": "a Python pickle, which is never loaded. Save it with numpy.save",
    b"\x80\x05\x95": "a Python pickle, which is never loaded. Save it with numpy.save",
}


def decode(data: bytes, path: Path, log: Log, expected: Iterable[str] = ()) -> str:
    """Text with "\\n" line ends. Names that are `expected` in it tell the code pages apart."""
    for start, what in _NOT_TEXT.items():
        if data.startswith(start):
            raise InputError(f"{path} is {what}.")
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    try:
        text = data.decode(encoding or _unmarked_encoding(data[:2000]))
    except UnicodeDecodeError:
        encoding, text = _best_code_page(data.removeprefix(codecs.BOM_UTF8), list(expected))
        log.note(f"{path.name} is not all UTF-8, so letters were read as code page {encoding}.")
    text = text.rstrip("\0\x1a")  # padding, and the end-of-file mark of DOS
    if "\0" in text:
        raise InputError(
            f"{path} is binary, or damaged, and in no format that is read here. Export it as text."
        )
    if not text.isascii():
        text = re.sub("[\ufeff\u200b\u200e\u200f\u2060]", "", text)
    text = re.sub("(?<!\r)\r+\n|[\r\x85\u2028]", "\n", text)
    if text.lstrip().startswith("```"):  # copied from a web page, with its fence
        text = re.sub(r"(?m)^ *```\w* *$", "", text)
    return text


def _unmarked_encoding(start: bytes) -> str:
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > 0.3 * len(start) and min(even, odd) < 0.02 * len(start):
        return "utf-16-le" if odd > even else "utf-16-be"
    return "utf-8"


def _best_code_page(data: bytes, expected: list[str]) -> tuple[str, str]:
    wanted = [name_key(name) for name in expected if not name.isascii()]

    def found(text: str) -> int:
        start = name_key(text[:100_000]) if wanted else ""
        return sum(name in start for name in wanted)

    encoding = max(_CODE_PAGES.split(), key=lambda x: found(data[:100_000].decode(x, "replace")))
    text = data.decode(encoding, "replace")
    # A file that was edited on two systems is UTF-8 but for a few letters.
    mixed = re.sub(
        "[\udc80-\udcff]",
        lambda stray: bytes([ord(stray[0]) & 0xFF]).decode("cp1252", "replace"),
        data.decode("utf-8", "surrogateescape"),
    )
    return ("cp1252", mixed) if found(mixed) >= found(text) else (encoding, text)


def name_key(name: str) -> str:
    """What is left of a name without its case, spaces, underscores and guarding apostrophe."""
    return re.sub(r"[\s_]+", "", unicodedata.normalize("NFKC", name).casefold()).lstrip("'")


def text_cell(name: object) -> str:
    """A user's name as a CSV cell that no spreadsheet takes for a formula."""
    text = str(name)
    risky = text.startswith(("\t", "\r")) or text.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{text}" if risky else text
