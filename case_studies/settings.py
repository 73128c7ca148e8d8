"""Settings that all case studies share."""

import os
from pathlib import Path
from typing import Any

# The tests set this, to run each study in seconds.
SMALL = os.environ.get("PML_SMALL") == "1"


def save(figure: Any, name: str) -> None:
    """Write a figure to the folder named by PML_OUTPUT, by default ``output``."""
    folder = Path(os.environ.get("PML_OUTPUT", "output"))
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(folder / f"{name}.png", dpi=110, bbox_inches="tight")
    print(f"Saved {folder.name}/{name}.png")
