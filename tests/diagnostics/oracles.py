"""Leave-one-out at one draw, from the package and by brute force."""

import numpy as np
from scipy import special

from pymc_lattice.diagnostics import with_log_likelihood
from tests.results import result


def at_one_draw(model, **point):
    idata = result(**{name: np.array(x)[None, None] for name, x in point.items()})
    values = with_log_likelihood(idata, model, var_name="y")["log_likelihood"]["y"]
    return values.values.ravel(), values.attrs["method"]


def along(lines, y, logp, x, Q, nodes=301):
    """The predictive density of each row when x may move along ``lines[row]``, on a dense grid."""
    found = []
    for r, directions in enumerate(lines):
        grid = np.meshgrid(*[np.linspace(-15, 15, nodes)] * len(directions))
        moved = x + np.column_stack([t.ravel() for t in grid]) @ np.array(directions)
        terms = logp(y, moved)
        joint = terms.sum(axis=1) - ((moved @ Q) * moved).sum(axis=1) / 2
        found.append(special.logsumexp(joint) - special.logsumexp(joint - terms[:, r]))
    return found
