"""Settings that all case studies share."""

import os
from pathlib import Path
from typing import Any

# The tests set this, to run each study in seconds.
SMALL = os.environ.get("PML_SMALL") == "1"


def save(figure: Any, name: str) -> Path:
    """Write a figure to the folder named by PML_OUTPUT, by default ``output``."""
    folder = Path(os.environ.get("PML_OUTPUT", "output"))
    folder.mkdir(parents=True, exist_ok=True)
    path = folder / f"{name}.png"
    figure.savefig(path, dpi=110, bbox_inches="tight")
    return path
