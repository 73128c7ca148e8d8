"""One site that a list of edges spells in two ways, with no list of ids to settle it."""

import re
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_lattice.lattice.errors import GraphError
from pymc_lattice.lattice.ids import loose_spelling, tidy_spelling

# As pandas writes 2 in a column with a gap, and R writes 100000.
_WHOLE_FLOAT = re.compile(r"[0-9]{1,15}\.0+|[0-9]e\+0[0-9]")


def respellings(labels: Sequence[Any]) -> dict[str, str]:
    """The usual spelling of each label that differs from another only in typography or format."""
    forms = defaultdict(list)
    for label in labels:
        if isinstance(label, str) and not label.isdigit():
            forms[tidy_spelling(label)].append(label)
    codes = defaultdict(list)
    for label in labels:
        if isinstance(label, str) and label.isdigit():
            codes[label.lstrip("0") or "0"].append(label)
            if label in forms:
                forms[label].append(label)
    usual = {
        label: tidy if tidy in alike else alike[0]
        for tidy, alike in forms.items()
        for label in alike
    }
    floats = {x: f"{float(x):.0f}" for x in usual.values() if _WHOLE_FLOAT.fullmatch(x)}
    if any(number in codes for number in floats.values()):
        whole = {text: codes.get(number, [number])[0] for text, number in floats.items()}
        usual = {label: whole.get(text, text) for label, text in usual.items()}
    return {label: text for label, text in usual.items() if label != text}


def refuse_lookalikes(labels: pd.Index, a: NDArray[np.intp], b: NDArray[np.intp]) -> None:
    """Refuse labels that differ only in case or leading zeros, unless an edge shows two sites.

    The edges join ``labels[a[k]]`` and ``labels[b[k]]``.
    """
    if labels.dtype.kind not in "OU":
        return
    keys = [_key(x) if isinstance(x, str) else (k,) for k, x in enumerate(labels.tolist())]
    site = pd.Index(keys, dtype=object, tupleize_cols=False).factorize()[0]
    n_spellings = np.bincount(site)
    # In a list of each site with itself, such an edge could be one more self-loop.
    if not (a == b).any():
        n_spellings[site[a[site[a] == site[b]]]] = 1
    if (n_spellings > 1).any():
        alike = " and ".join(map(ascii, labels[site == (n_spellings > 1).argmax()]))
        raise GraphError(
            f"The ids {alike} differ only in case, form or leading zeros, so they may be one site. "
            "Spell them alike, or pass every id as ids= if they are different sites."
        )


def _key(text: str) -> str:
    text = text if text.isdigit() and text.isascii() else loose_spelling(text)
    return text.lstrip("0") if text.isdigit() else text
