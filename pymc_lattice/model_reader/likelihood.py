"""An observed variable's family, predictor and dispersion, as expressions."""

from typing import NamedTuple

import pytensor.tensor as pt
from pytensor.graph import Variable

from pymc_lattice.likelihoods.family import Parameters
from pymc_lattice.likelihoods.table import TUNED_FAMILIES, family_of

_LINKS = {"linear": lambda x: x, "log": pt.log, "logit": lambda p: pt.log(p) - pt.log1p(-p)}


class Likelihood(NamedTuple):
    """An observed variable's row in the table of families, and flat expressions for eta and d."""

    family: int
    predictor: Variable
    dispersion: Variable


def parameters_of(rv: Variable, family: int) -> Parameters:
    """rv's parameters, as its family reads them."""
    return TUNED_FAMILIES[family].parameters(*rv.owner.op.dist_params(rv.owner))


def read_likelihood(rv: Variable, shape: tuple[int, ...]) -> Likelihood | None:
    """rv as one of the families, or None."""
    if (family := family_of(rv)) is None:
        return None
    terms, d = parameters_of(rv, family)
    eta = sum(sign * _LINKS[link](pt.cast(x, "float64")) for link, x, sign in terms)
    return Likelihood(family, *(pt.broadcast_to(x, shape).ravel() for x in (eta, d)))
