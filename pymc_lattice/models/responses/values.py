"""What is known of each row's response."""

from typing import NamedTuple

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
