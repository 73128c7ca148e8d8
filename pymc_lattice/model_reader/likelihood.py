"""An observed variable's family, predictor and dispersion, as expressions."""

from typing import NamedTuple

import pytensor.tensor as pt
from pytensor.graph import Variable

from pymc_lattice.likelihoods.family import Parameters
from pymc_lattice.likelihoods.table import TUNED_FAMILIES, family_of

_LINKS = {"linear": lambda x: x, "log": pt.log, "logit": lambda p: pt.log(p) - pt.log1p(-p)}


class Likelihood(NamedTuple):
    """An observed variable's row in the table of families, and its parameters, flattened."""

    family: int
    predictor: Variable
    dispersions: list[Variable]


def parameters_of(rv: Variable, family: int) -> Parameters:
    """rv's parameters, as its family reads them."""
    return TUNED_FAMILIES[family].parameters(*rv.owner.op.dist_params(rv.owner))


def read_likelihood(rv: Variable, shape: tuple[int, ...]) -> Likelihood | None:
    """rv, which has no weights, as one of the families; or None."""
    if (family := family_of(rv)) is None:
        return None
    own = parameters_of(rv, family)
    eta, *others = (
        pt.broadcast_to(x, shape).ravel() for x in (predictor_of(own), *own.dispersions)
    )
    return Likelihood(family, eta, others)


def predictor_of(parameters: Parameters) -> Variable:
    """eta, by the model's own arithmetic."""
    return sum(sign * _LINKS[link](pt.cast(x, "float64")) for link, x, sign in parameters.predictor)
