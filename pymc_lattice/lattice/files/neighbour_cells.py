"""Cells that list several neighbours: ``a; b``, Python's ``['a', 'b']`` or R's ``c(1, 2)``."""

import re

_SEPARATORS = ";|,/ "
_SEPARATED = re.compile(r"[\W_]")
_BRACKETED = re.compile(
    r"\[(.*)\]|\{(.*)\}|c?\((.*)\)|(?:integer|character)\(0\)|set\(\)", re.DOTALL
)
_ITEM = re.compile(r"""(?:np\.\w+\()?(?:'([^']*)'|"([^"]*)"|([^\s,;()]+))\)?""")
_RANGE = re.compile(r"([0-9]{1,9}):([0-9]{1,9})")
_LONGEST_RANGE = 1000
_SAMPLE = 200


def is_separated(text: str) -> bool:
    """Whether `text` has any mark that might separate ids."""
    return _SEPARATED.search(text) is not None


def split_cell(cell: str, separator: str) -> list[str]:
    """The ids in a cell."""
    if bracketed := _BRACKETED.fullmatch(cell):
        inside = "".join(bracketed.groups(""))
        if "'" in inside[:9] or '"' in inside[:9] or "np." in inside or "," not in inside:
            return ["".join(groups) for groups in _ITEM.findall(inside)]
        cell, separator = inside, ","
    elif (ends := _RANGE.fullmatch(cell)) and 0 < int(ends[2]) - int(ends[1]) < _LONGEST_RANGE:
        return [str(number) for number in range(int(ends[1]), int(ends[2]) + 1)]
    parts = map(str.strip, cell.split(separator if separator != " " else None))
    return [part for part in parts if part]


def separator_of(
    cells: list[str], known: set[str], is_plural: bool
) -> tuple[str | None, str | None]:
    """The mark that splits `cells` into known ids, or else a cell that may yet be a list.

    None of `cells` is a known id. `is_plural` says that their column is named for several.
    """
    cells = [cell for cell in cells if is_separated(cell)][:_SAMPLE]
    if not cells:
        return None, None

    def share_known(separator: str) -> float:
        parts = [part for cell in cells for part in split_cell(cell, separator)]
        return sum(part in known for part in parts) / len(parts) if parts else 1

    used = [mark for mark in _SEPARATORS if any(mark in cell for cell in cells)]
    separator = max(used or ",", key=share_known)
    share, all_known = share_known(separator), "\n".join(known)
    if share == 1:
        return separator, None
    parts = {part for cell in cells for part in split_cell(cell, separator)} - known
    has_other_mark = all(known.issuperset(_SEPARATED.split(cell)) for cell in cells)
    has_values = ":" not in all_known and any(":" in part for part in parts)
    if has_other_mark or (has_values and (used or is_plural)) or (parts & {"and", "&"} and share):
        return None, cells[0]
    cells = [cell for cell in cells if re.search(r"[;|,/ (\[{]", cell)]
    if not cells:
        return None, None
    # A neighbour need not have a row of its own, so some parts may be new.
    is_bracketed = all(map(_BRACKETED.fullmatch, cells)) and not re.search(r"[(\[{]", all_known)
    is_free = bool(used) and separator not in all_known and (separator != " " or len(used) == 1)
    is_digits = all(part.isdigit() for cell in cells for part in split_cell(cell, separator))
    is_sure = is_digits or (separator in ";|," and (share > 0 or is_plural))
    if is_bracketed or (is_free and (is_sure or (is_plural and share > 0.5))):
        return separator, None
    # One name may well contain another, as West Virginia does.
    is_unclear = is_plural or share > 0.5 or (is_free and share > 0 and len(cells) > 2)
    return None, cells[0] if is_unclear else None
