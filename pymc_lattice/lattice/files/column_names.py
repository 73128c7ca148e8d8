"""What the name of a table's column says about it."""

import re
from dataclasses import dataclass
from functools import lru_cache

_USUAL_ENDS = [
    ("source", "target"),
    ("from", "to"),
    ("focal", "neighbor"),
    ("focal", "neighbour"),
    ("origin", "destination"),
    ("node1", "node2"),
    ("a", "b"),
    ("i", "j"),
]
_WEIGHTS = ("weight", "weights", "w", "wt", "wij")
_SUFFIXES = [("1", "2"), ("a", "b"), ("i", "j"), ("x", "y")]


def _set(words: str) -> frozenset[str]:
    return frozenset(words.split())


_FIRST = _set("source src from focal origin orig left")
_SEVERAL = _set("neighbors neighbours nbrs nbs neighs")
_NEIGHBOUR = _SEVERAL | _set("neighbor neighbour nbr nb neigh adj adjacent")
_SECOND = _NEIGHBOUR | _set("target to destination dest dst right nid")
_CODE = _set("id ids code codes fips geo")
_SITE = _CODE | _set("my node area region county district tract site zone unit state name names")
_ROW = _set("row rowid rownum rownames index oid fid objectid field unnamed edge")
_SIZE = _set("length len leng border boundary perimeter count num")
_WIDER = _set("state region county district")
_CONTACT = _NEIGHBOUR | _set("touch touches touching contiguous adjacency borders connected")
_KNOWN = _FIRST | _SECOND | _SITE | _set("var col fid oid objectid")
_KNOWN_WORD = re.compile("|".join(sorted(_KNOWN, key=len, reverse=True)))


@dataclass(frozen=True)
class Name:
    """A column's name, as words in lower case: ``nbr_CountyFIPS`` is nbr, county, fips."""

    words: tuple[str, ...]

    def has(self, words: frozenset[str]) -> bool:
        return not words.isdisjoint(self.words)

    @property
    def is_weight(self) -> bool:
        return "".join(self.words) in _WEIGHTS

    @property
    def is_first_end(self) -> bool:
        return self.has(_FIRST)

    @property
    def is_second_end(self) -> bool:
        return (self.has(_SECOND) and not self.has(_FIRST)) or self.is_one_of_several

    @property
    def is_plural(self) -> bool:
        return self.has(_SEVERAL)

    @property
    def is_one_of_several(self) -> bool:
        return self.series is not None and self.series != self.words

    @property
    def is_code(self) -> bool:
        return self.has(_CODE)

    @property
    def is_row_label(self) -> bool:
        return self.has(_ROW) and not self.has(_FIRST | _SECOND)

    @property
    def is_size(self) -> bool:
        """Whether this is the length of a border, or a count of neighbours or corners."""
        is_count = len(self.words) > 1 and self.words[0] == "n" and self.is_plural
        return is_count or (self.has(_SIZE) and not self.has(_CODE | _FIRST))

    @property
    def mentions_weights(self) -> bool:
        return self.has(frozenset(_WEIGHTS))

    @property
    def mentions_contact(self) -> bool:
        return self.has(_CONTACT)

    @property
    def is_territory(self) -> bool:
        return self.has(_WIDER) and self.is_familiar

    @property
    def describes_a_site(self) -> bool:
        return self.is_familiar and self.has(_SITE)

    @property
    def is_familiar(self) -> bool:
        """Whether it has only words that headers use for sites, and letters or numbers."""
        is_word = [word in _KNOWN or len(word) == 1 or word.isdigit() for word in self.words]
        is_short = len(self.words) <= 2 and sum(map(str.isalpha, self.words)) == 1
        return all(is_word) and (self.has(_KNOWN) or is_short)

    @property
    def series(self) -> tuple[str, ...] | None:
        """What ``neighbour1`` has in common with ``neighbour2``."""
        stem = tuple(word for word in self.words if not word.isdigit())
        return stem if self.has(_NEIGHBOUR) or stem == ("n",) else None

    def is_twin_of(self, second: "Name") -> bool:
        """Whether the two names say one thing of the first and of the second end."""
        if self.has(_FIRST) and second.is_second_end and not self.is_second_end:
            return set(self.words) - _FIRST == set(second.words) - _SECOND
        differing = [
            pair for pair in zip(self.words, second.words, strict=False) if pair[0] != pair[1]
        ]
        is_alike = len(self.words) == len(second.words) > 1 and len(differing) == 1
        return is_alike and differing[0] in _SUFFIXES


@lru_cache(maxsize=1024)
def parse_name(text: str) -> Name:
    """The words of a name. Known ones may be run together, as in ``fipscounty``."""
    words: list[str] = []
    for word in re.findall(r"[^\W\d_]+|\d+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text).casefold()):
        parts = _KNOWN_WORD.findall(word)
        words += parts if "".join(parts) == word else [word]
    return Name(tuple(words))


def usual_ends(header: tuple[str, ...]) -> tuple[int, int] | None:
    """The positions of a pair of names, such as source and target, that can only be the ends."""
    names = [plain(cell) for cell in header]
    for first, second in _USUAL_ENDS:
        if names.count(first) == names.count(second) == 1:
            return names.index(first), names.index(second)
    return None


def plain(name: str) -> str:
    """A name without its case, spaces or punctuation."""
    return re.sub(r"[\W_]", "", name.casefold())
