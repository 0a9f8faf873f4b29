"""Text as people save it: its encodings, line ends and ways to write a number."""

from __future__ import annotations

import codecs
import io
import math
import re
from typing import IO

from ...core.resources import memory
from .limits import CHUNK

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_LOOKALIKES = {
    "\ufeff": "",
    "\x1a": "",
    "\u2212": "-",
    "\u00a0": " ",
    "\u202f": " ",
    "\u2009": " ",
    "\u2013": "-",
    "\u200b": "",
}

# This matches a number without its sign. Fortran writes D for E, and drops the letter before an exponent of
# three digits.
MAGNITUDE = (
    r"(?:(?:\d++[.,]?+\d*+|[.,]\d++)(?:[eEdD][+-]?+\d++|[+-]\d{3}(?![\d.,]|[ij]))?+|(?i:inf(?:inity)?+|nan))"
)
NUMBER = rf"[+-]?+{MAGNITUDE}"
_BARE_EXPONENT = re.compile(r"(?<=[\d.])(?=[+-]\d{3}(?![\d.ij]))")
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")


_NARROW_GROUP = re.compile(r"(?<=\d)[\u00a0\u202f\u2009](?=\d{3}(?!\d))")
_CONTENT = re.compile(r"^[^\n\d%#]*+\d", re.MULTILINE)
SLACK = 8 << 20  # A file may spend this many characters on titles, comments and empty rows.


class Text:
    """A stream as text with Unix line ends. Only numbers matter, so a word in a code page may be garbled."""

    def __init__(self, stream: IO[bytes]) -> None:
        head = stream.read(4096)
        stream.seek(0)
        encoding = next((name for mark, name in _MARKS if head.startswith(mark)), "utf-8")
        if encoding == "utf-8" and 4 * head.count(0) > len(head):
            encoding = "utf-16-be" if head[::2].count(0) > head[1::2].count(0) else "utf-16-le"
        elif encoding == "utf-8":
            try:
                codecs.getincrementaldecoder(encoding)().decode(head)
            except UnicodeDecodeError:
                encoding = "cp1252"
        self._stream, self._rest = stream, ""
        self._decoder = io.IncrementalNewlineDecoder(codecs.getincrementaldecoder(encoding)("replace"), True)
        self.start = self._lines()

    def _lines(self) -> str:
        """Return the next whole lines, or a long piece of one line. At the end, return an empty string."""
        raw = self._stream.read(CHUNK)
        text = self._rest + self._decoder.decode(raw, final=len(raw) < CHUNK)
        cut = (text.rfind("\n") + 1 if len(raw) == CHUNK else 0) or len(text)
        text, self._rest = text[:cut], text[cut:]
        if not text.isascii():
            text = _NARROW_GROUP.sub("'", text)
        for lookalike, plain in _LOOKALIKES.items():
            text = text.replace(lookalike, plain)
        return text

    def read(self, lines: float = math.inf, length: float = math.inf, promise: str = "") -> str:
        """Read the whole text, unless it has more than so many lines with numbers, or characters beyond the
        SLACK.
        """
        pieces, counted, room = [self.start], 0, memory()
        found = total = 0
        while piece := pieces[-1]:
            total, found = total + len(piece), found + piece.count("\n")
            if found > lines:  # Only now is it worth finding out which lines have numbers.
                found = found - sum(one.count("\n") - len(_CONTENT.findall(one)) for one in pieces[counted:])
                counted = len(pieces)
            if found > lines or total > length + SLACK:
                raise ValueError(f"it is too long: {promise}")
            if 8 * total > room:
                raise ValueError("it holds more text than memory has room to parse")
            pieces.append(self._lines())
        return "".join(pieces)


def plain_numbers(text: str, decimal: str | None = None) -> str:
    """Rewrite a text that consists of `NUMBER`s as C would print them."""
    if "," in text:
        with_comma = re.findall(r"[^\s,]*+,\S*+", text)
        if "." in text:
            raise ValueError(f"it has both decimal points and commas, as in {with_comma[0]!r}")
        if all(_THOUSANDS.fullmatch(number) for number in with_comma):
            if decimal is None:
                raise ValueError(
                    f"the comma in {with_comma[0]!r} could mark decimals or thousands. Pass --decimal "
                    "comma or --decimal point"
                )
            text = text.replace(",", "") if decimal == "point" else text
    text = text.replace(",", ".").replace("d", "e").replace("D", "e")
    return _BARE_EXPONENT.sub("e", text) if re.search(r"[+-](?<=[\d.].)\d{3}", text) else text


def quoted(line: str) -> str:
    """Quote a line for an error message."""
    return repr(line.strip() if len(line) < 60 else line[:57] + "...")
