"""Hides from a parser the names and texts that it would misread."""

import re
import unicodedata

_PIECE = re.compile(
    r"""`[^`]*`|(?P<text>[rR]?(?:"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'))|(?P<word>\w+)"""
)
_STAND_IN = re.compile(r"\b_quoted_\d+_\b")


class Hidden:
    """`text` has a plain word for each name in backticks and, with `texts`, each quoted text."""

    def __init__(self, source: str, *, texts: bool) -> None:
        self._texts = texts
        self._stand_ins: dict[str, str] = {}
        self.text = _PIECE.sub(self._hide, source).strip()
        self._pieces = {word: piece for piece, word in self._stand_ins.items()}

    def restore(self, text: str) -> str:
        """Any part of `text` as it was written, with each hidden name in backticks."""
        return _STAND_IN.sub(lambda match: self._pieces[match[0]], text)

    def _hide(self, match: re.Match[str]) -> str:
        piece = match[0]
        if match["word"]:
            # Python would read the micro sign as a Greek mu, and cannot read km².
            if unicodedata.is_normalized("NFKC", piece) and not _STAND_IN.fullmatch(piece):
                return piece
            piece = f"`{piece}`"
        elif match["text"] and not self._texts:
            return piece
        return f" {self._stand_ins.setdefault(piece, f'_quoted_{len(self._stand_ins)}_')} "
