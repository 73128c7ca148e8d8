"""A model's initial point, found without a C compiler."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
from pymc.initial_point import convert_str_to_rv_dict, make_initial_point_expression
from pymc.pytensorf import compile as compile_pymc
from pymc.pytensorf import find_rng_nodes, replace_rng_nodes, reseed_rngs

from pymc_lattice.ops.constants import QUICK_MODE


def initial_point(model: pm.Model, overrides: Mapping[Any, Any] | None) -> dict[str, np.ndarray]:
    """What PyMC's `make_initial_point_fn` gives for the seed 0. That fixes its own mode."""
    strategies = model.rvs_to_initial_values | convert_str_to_rv_dict(model, overrides or {})
    values = make_initial_point_expression(
        free_rvs=model.free_RVs,
        rvs_to_transforms=model.rvs_to_transforms,
        initval_strategies=strategies,
        return_transformed=True,
    )
    function = compile_pymc([], replace_rng_nodes(values), mode=QUICK_MODE)
    reseed_rngs(find_rng_nodes(function.maker.fgraph.outputs), 0)
    names = [model.rvs_to_values[rv].name for rv in model.free_RVs]
    return dict(zip(names, function(), strict=True))
