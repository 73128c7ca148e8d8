"""Refuses a keyword that no sampler knows. PyMC's NUTS would swallow it."""

import difflib
import inspect
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any

import pymc as pm
from pymc.step_methods import STEP_METHODS
from pymc.step_methods.hmc.base_hmc import BaseHMC

from pymc_lattice._compat import OLD_SAMPLE_ARGUMENTS


def _parameters(*functions: Callable[..., Any]) -> set[str]:
    found = (p for function in functions for p in inspect.signature(function).parameters.values())
    return {p.name for p in found if p.kind is not p.VAR_KEYWORD}


# pm.sample sets these itself.
_SET_BY_PYMC = {"blocked", "initial_point", "model", "rng", "self", "vars"}
PYMC_NUTS_ARGUMENTS = _parameters(pm.NUTS.__init__, BaseHMC.__init__) - _SET_BY_PYMC
STEP_NAMES = {step.name for step in STEP_METHODS}

_OF_SAMPLE = _parameters(pm.sample) | PYMC_NUTS_ARGUMENTS | STEP_NAMES | {*OLD_SAMPLE_ARGUMENTS}
_OF_SAMPLE |= {"executor", "field_moments", "sampler", "thin_fields"}
_OF_IDATA = _parameters(pm.to_inference_data) - {"trace"}
# What other libraries call them. No spelling is near these.
_SYNONYMS = {
    **dict.fromkeys(("key", "random_state", "rng", "seed"), "random_seed"),
    **dict.fromkeys(("iter", "iterations", "n_samples", "num_samples", "samples"), "draws"),
    **dict.fromkeys(("burn", "burnin", "num_warmup", "warmup"), "tune"),
    **{"adapt_delta": "target_accept", "n_jobs": "cores", "thin": "thin_fields"},
    **{"start": "initvals", "verbose": "quiet"},
}


def require_known(given: Mapping[str, Any]) -> None:
    """Check the keywords of `sample`, and the keys of those that are dicts."""
    _refuse_others("pml.sample has no argument", given, _OF_SAMPLE)
    _refuse_others("idata_kwargs has no key", given.get("idata_kwargs") or (), _OF_IDATA)
    if (sampler := given.get("nuts_sampler")) == "blackjax":
        return  # its kernel refuses for itself
    for name in "nuts", "nuts_sampler_kwargs":
        if others := [key for key in given.get(name) or () if key not in PYMC_NUTS_ARGUMENTS]:
            own = _of_numpyro() if sampler == "numpyro" else _of_nutpie(others)
            _refuse_others(f"{name} has no key", others, PYMC_NUTS_ARGUMENTS | own)


def _of_numpyro() -> set[str]:
    from numpyro.infer import NUTS
    from pymc.sampling.jax import sample_jax_nuts

    return _parameters(NUTS, sample_jax_nuts)


def _of_nutpie(keys: Iterable[str]) -> set[str]:
    """Its arguments, and those of these keys that are among its settings, which it cannot list."""
    import nutpie

    known = _parameters(nutpie.sample) | {"backend", "gradient_backend", "maxdepth"}
    # Arguments of one version, which the others take as keywords.
    known |= {"low_rank_modified_mass_matrix", "transform_adapt", "use_grad_based_mass_matrix"}
    return known | set(filter(_is_a_setting_of_nutpie, keys))


def _is_a_setting_of_nutpie(key: str) -> bool:
    from nutpie._lib import PyNutsSettings

    try:
        setattr(PyNutsSettings.Diag(0), key, None)
    except (AttributeError, RuntimeError, TypeError, ValueError) as error:
        return not isinstance(error, AttributeError)  # the others are about the value
    return True


def _refuse_others(complaint: str, names: Iterable[str], known: Collection[str]) -> None:
    for name in names:
        if name not in known:
            meanings = {k: v for k, v in _SYNONYMS.items() if v in known} | {k: k for k in known}
            (nearest,) = difflib.get_close_matches(str(name), meanings, n=1, cutoff=0)
            raise ValueError(
                f"{complaint} {name!r}, so sampling has not begun. Did you mean "
                f"{meanings[nearest]!r}?"
            )
