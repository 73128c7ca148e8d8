"""Why a model cannot be read."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any


class NotUnderstood(ValueError):
    """The model is not a latent Gaussian model of a kind that we can read."""


class ImproperPosterior(ValueError):
    """The posterior has no finite mass, so no sampler can draw from it."""


class NotLinear(NotUnderstood):
    """Gaussian unknowns are used in another way. Any one of `culprits` may be to blame."""

    def __init__(self, culprits: Iterable[Any], use: str) -> None:
        self.culprits = sorted(culprits, key=lambda rv: rv.name)
        super().__init__(f"{', '.join(repr(rv.name) for rv in self.culprits)} {use}")

    def __reduce__(self) -> tuple[Any, ...]:
        return NotUnderstood, self.args


@contextmanager
def failures_as_not_understood() -> Iterator[None]:
    """A model may hold any Op, so any failure to read it means that another sampler must try."""
    try:
        yield
    except (NotUnderstood, ImproperPosterior, MemoryError, Warning):
        raise
    except Exception as error:
        summary = str(error).strip().partition("\n")[0]
        raise NotUnderstood(f"reading it raised {type(error).__name__}: {summary}") from error
