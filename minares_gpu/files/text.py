"""Text as people save it: its encodings, line ends and ways to write a number."""

from __future__ import annotations

import codecs
import re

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
    "\r\n": "\n",
    "\r": "\n",
}

# Without its sign. Fortran writes D for E, and drops the letter before an exponent of three digits.
MAGNITUDE = (
    r"(?:(?:\d++[.,]?+\d*+|[.,]\d++)(?:[eEdD][+-]?+\d++|[+-]\d{3}(?![\d.,]|[ij]))?+|(?i:inf(?:inity)?+|nan))"
)
NUMBER = rf"[+-]?+{MAGNITUDE}"
_BARE_EXPONENT = re.compile(r"(?<=[\d.])(?=[+-]\d{3}(?![\d.ij]))")
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")


def decode(raw: bytes) -> str:
    """Text with Unix line ends. Only numbers matter, so a comment in an unknown code page may be garbled."""
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in raw[:2]:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    text = raw.decode(encoding, errors="replace")
    for lookalike, plain in _LOOKALIKES.items():
        text = text.replace(lookalike, plain)
    return text


def plain_numbers(text: str) -> str:
    """Text that consists of `NUMBER`s, rewritten as C would print them."""
    if "," in text:
        with_comma = re.findall(r"[^\s,]*+,\S*+", text)
        if "." in text:
            raise ValueError(f"it has both decimal points and commas, as in {with_comma[0]!r}")
        if all(_THOUSANDS.fullmatch(number) for number in with_comma):
            raise ValueError(
                f"the comma in {with_comma[0]!r} could mark decimals or thousands. Save it with decimal "
                "points and no thousands separator"
            )
    text = text.replace(",", ".").replace("d", "e").replace("D", "e")
    return _BARE_EXPONENT.sub("e", text) if re.search(r"[+-](?<=[\d.].)\d{3}", text) else text


def quoted(line: str) -> str:
    """A line for an error message."""
    return repr(line.strip() if len(line) < 60 else line[:57] + "...")
