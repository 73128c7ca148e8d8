"""What is known of each row's response."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray


class Response(NamedTuple):
    """Each row's value lies from `lower` to `upper`, which are NaN if it is missing."""

    lower: NDArray[np.float64]
    upper: NDArray[np.float64]

    @property
    def recorded(self) -> NDArray[np.float64]:
        """The value, a censoring limit, or the lower end of a range."""
        return np.where(np.isneginf(self.lower), self.upper, self.lower)

    @property
    def middle(self) -> NDArray[np.float64]:
        """A rough value, on which to scale priors."""
        return (self.recorded + np.where(np.isposinf(self.upper), self.lower, self.upper)) / 2

    def take(self, rows: NDArray[Any]) -> "Response":
        """These rows."""
        return Response(self.lower[rows], self.upper[rows])


class Sample(NamedTuple):
    """The rows that are fitted, by which default priors are scaled. Each counts `weight` times."""

    response: Response
    offset: NDArray[np.float64]
    size: NDArray[np.float64]
    weight: NDArray[np.float64]
    #: When each came to be at risk, and the `breaks` of ``censored``.
    entry: NDArray[np.float64] | None = None
    breaks: Any = None

    def total(self, values: NDArray[np.float64]) -> Any:
        """Over the first axis."""
        return self.weight @ values

    def mean(self, values: NDArray[np.float64]) -> Any:
        """Over the first axis."""
        return self.total(values) / self.weight.sum()

    def sd(self, values: NDArray[np.float64]) -> Any:
        """Over the first axis."""
        return np.sqrt(self.mean(np.square(values - self.mean(values))))

    def spread(self, values: NDArray[np.float64]) -> float:
        """Their standard deviation or, if they are all alike, their size."""
        return float(self.sd(values) if np.ptp(values) else abs(values[0]) or 1)
