"""Bytes to text and back: encodings, line endings, limits and atomic writing."""

import codecs
import math
import os
import re
import shutil
import uuid
from collections.abc import Iterable
from pathlib import Path

import charset_normalizer

from pymc_lattice._messages import quote, warn
from pymc_lattice.lattice.errors import GraphError

MAX_NODES = 20_000_000
MAX_EDGES = 200_000_000
MAX_BYTES = 4_000_000_000
MAX_TITLE_LINES = 20

# With more to choose from, a short Spanish file passes for Chinese.
_WIDE = ["utf_16", "utf_16_le", "utf_16_be", "utf_32", "utf_32_le", "utf_32_be"]
_NARROW = ["utf_8", "cp1252"]
_PLAIN_BYTES = bytes([9, 10, *range(32, 256)])
_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f]")
# A letter in UTF-8, which would make two ids of one; or a run of letters from another alphabet.
_NOT_WESTERN = re.compile(rb"[\xc2-\xdf][\x80-\xbf]|[\x80-\xff]{3}")
_OTHER_LINE_END = re.compile("[\x85\u2028\u2029]")


def line_error(line: object, message: str) -> GraphError:
    """An error at a line of the file, counted from 1."""
    return GraphError(f"line {line}: {message}")


def in_file(path: Path, error: GraphError) -> GraphError:
    """The error, with the file's name before it."""
    joint = ", " if str(error).startswith("line ") else ": "
    return GraphError(f"{path.name}{joint}{error}")


def require_within_limits(line: object, nodes: int, entries: int = 0) -> None:
    """Refuse a size before anything is allocated for it. An edge may take two entries."""
    if nodes > MAX_NODES or entries > 2 * MAX_EDGES:
        claim = f"{nodes:,} nodes" if nodes > MAX_NODES else f"{entries:,} entries"
        raise line_error(
            line,
            f"{claim} is over the limit of {MAX_NODES:,} nodes and {MAX_EDGES:,} edges. "
            "Check the header.",
        )


def read_bytes(path: Path) -> bytes:
    """A file's contents, unless it is too large."""
    if path.stat().st_size > MAX_BYTES:
        raise GraphError(f"the file is over the limit of {MAX_BYTES:,} bytes.")
    return path.read_bytes()


def read_text(path: Path, encoding: str | None) -> str:
    """A file's text, with every line ending as a line feed."""
    text = _decode(read_bytes(path), encoding).rstrip("\x1a")
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if not text.isascii():
        text = _OTHER_LINE_END.sub("\n", text.replace("\ufeff", "").replace("\u200b", ""))
    if text.encode(errors="replace").translate(None, _PLAIN_BYTES):
        position = next(_CONTROL.finditer(text)).start()
        raise line_error(
            text.count("\n", 0, position) + 1,
            f"{text[position]!r} is not text. Save the file as plain text, or pass encoding=.",
        )
    if not text or text.isspace():
        raise GraphError("the file is empty.")
    return text


def write_atomically(path: Path, lines: Iterable[str]) -> None:
    """Write UTF-8 text so that `path` holds either all of it or what it held before."""
    path = path.resolve()
    if not path.parent.is_dir():
        raise FileNotFoundError(f"There is no folder {str(path.parent)!r} to write to.")
    draft = path.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("x", encoding="utf-8", newline="\n") as file:
            file.writelines(f"{line}\n" for line in lines)
            file.flush()
            os.fsync(file.fileno())
        if path.exists():
            shutil.copymode(path, draft)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def _decode(data: bytes, encoding: str | None) -> str:
    # Only the start tells: a zero byte further on is damage, which would pass for UTF-16.
    is_wide = b"\0" in data[:4] or data.startswith((codecs.BOM_LE, codecs.BOM_BE))
    candidates = _WIDE if is_wide else _NARROW
    # A table is not judged as prose, nor by what a line of it declares. Valid UTF-8 comes first.
    matches = charset_normalizer.from_bytes(
        data, cp_isolation=candidates, threshold=math.inf, preemptive_behaviour=False
    )
    found = min(matches, key=lambda match: match.encoding == "cp1252", default=None)
    remedy = "Save it as UTF-8, or pass its encoding=, such as 'cp1252', 'cp1250' or 'mac_roman'."
    try:
        if encoding and not (found and found.bom):
            return data.removeprefix(codecs.BOM_UTF8).decode(encoding)
        if encoding and found and not codecs.lookup(encoding).name.startswith(_name(found)):
            warn(f"encoding={encoding!r} has no effect: the file is marked as {_name(found)}.")
    except (LookupError, UnicodeError) as error:
        raise GraphError(f"the file cannot be read as {encoding!r}: {error}. {remedy}") from None
    if found is None:
        raise GraphError(f"the file is not text in a known encoding, or is cut short. {remedy}")
    if found.encoding == "cp1252" and b"\0" not in data:  # which is not text at all
        if odd := _NOT_WESTERN.search(data):
            line = data.count(b"\n", 0, odd.start()) + 1
            raise line_error(line, f"the file is not all UTF-8, nor like Windows-1252. {remedy}")
        sample = next(line for line in str(found).splitlines() if not line.isascii())
        warn(f"The file was read as Windows-1252, which gives {quote(sample[:40])}. {remedy}")
    return str(found)


def _name(found: charset_normalizer.CharsetMatch) -> str:
    return codecs.lookup(found.encoding).name
