"""Bytes to text and back: encodings, line endings, limits and atomic writing."""

import codecs
import os
import re
import shutil
import uuid
from collections.abc import Iterable
from pathlib import Path

from pymc_lattice._messages import quote, warn
from pymc_lattice.lattice.errors import GraphError

MAX_NODES = 20_000_000
MAX_EDGES = 200_000_000
MAX_BYTES = 4_000_000_000
MAX_TITLE_LINES = 20

# UTF-32 comes first because its little-endian mark begins with UTF-16's.
_MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
    "utf-8": (codecs.BOM_UTF8,),
}
_PLAIN_BYTES = bytes([9, 10, *range(32, 256)])
_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f]")
# A letter in UTF-8, or a run of letters from another alphabet.
_NOT_WESTERN = re.compile(rb"[\xc2-\xdf][\x80-\xbf]|[\x80-\xff]{3}")
_CODE_FENCE = re.compile(r"\s*```\w*(\n.*\n)```\s*", re.DOTALL)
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
    if fenced := _CODE_FENCE.fullmatch(text):
        text = fenced[1]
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
    marked = [name for name, marks in _MARKS.items() if data.startswith(marks)]
    try:
        if marked and encoding and not codecs.lookup(encoding).name.startswith(marked[0]):
            warn(
                f"encoding={encoding!r} has no effect: the file is marked as {marked[0].upper()}, "
                "and was read so. Leave it out."
            )
        encoding = marked[0] if marked else encoding or _unmarked_utf16(data)
        return data.decode(encoding or "utf-8")
    except LookupError:
        raise GraphError(f"{encoding!r} is not an encoding. Try 'utf-8' or 'cp1252'.") from None
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        if encoding is None and not _CONTROL.search(data[:200].decode("latin-1").replace("\r", "")):
            return _decode_legacy(data, error.start, line)
        raise line_error(
            line,
            f"this is not {encoding or 'plain'} text, or is cut short. Save the file as UTF-8 "
            "text, or pass its encoding=.",
        ) from None


def _unmarked_utf16(data: bytes) -> str | None:
    start = data[:400]
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) // 8:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _decode_legacy(data: bytes, position: int, line: int) -> str:
    remedy = "pass its code page, such as encoding='cp1252', 'cp1250' or 'mac_roman'."
    text = data.decode("cp1252", errors="replace")
    if "\ufffd" in text or _NOT_WESTERN.search(data):
        raise line_error(line, f"the file is not all UTF-8, nor like Windows-1252; {remedy}")
    sample = text[text.rfind("\n", 0, position) + 1 : position + 30].splitlines()[0]
    warn(
        f"The file is not UTF-8, so it was read as Windows-1252: line {line} has {quote(sample)}. "
        f"To confirm or correct that, {remedy}"
    )
    return text
