"""Opening a text file in whichever encoding an editor, a shell or a spreadsheet saved it."""

from pathlib import Path
from typing import TextIO

from charset_normalizer import from_bytes

# Numbers are the same in every legacy code page, so Latin-1 stands for them all.
_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "latin_1"]


def open_text(path: Path) -> TextIO:
    with path.open("rb") as file:
        found = from_bytes(file.read(2**16), cp_isolation=_ENCODINGS).best()
    encoding = "utf_8_sig" if found is None or found.encoding == "utf_8" else found.encoding
    return path.open(encoding=encoding, errors="replace")
