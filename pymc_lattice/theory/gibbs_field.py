"""Fields on a few sites with finitely many states: potentials, conditionals and Brook's lemma."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import special

Table = NDArray[np.float64]
Conditional = Callable[[int, tuple[int, ...]], ArrayLike]

MOST_CONFIGURATIONS = 2**22
# Brook's lemma calls a Python function for each site of each configuration.
MOST_CONFIGURATIONS_FROM_CONDITIONALS = 2**16

_TOLERANCE = 1e-9


class GibbsField:
    r"""The field with :math:`p(z) \propto \exp \sum_A V_A(z_A)`.

    Site i takes the values ``0, ..., n_states[i] - 1``. Conditionals and canonical potentials are
    local, and work on any number of sites. `probabilities` and `log_partition` enumerate, and
    refuse more than 2**22 configurations.

    Parameters
    ----------
    n_states : sequence of int
        The number of states of each site.
    potentials : dict
        Maps a tuple of sites A to the finite array ``V_A``, with one axis for each of them.

    Examples
    --------
    >>> field = pml.theory.GibbsField([2, 2], {(0,): [0, -1], (0, 1): [[0, 0], [0, 1]]})
    >>> field.conditional(0, (0, 1))
    array([0.5, 0.5])
    """

    def __init__(
        self, n_states: Sequence[int], potentials: Mapping[tuple[int, ...], ArrayLike]
    ) -> None:
        self.n_states = _checked_states(n_states)
        self._potentials: dict[tuple[int, ...], Table] = {}
        for key, values in potentials.items():
            sites, table = self._checked_potential(key, values)
            self._potentials[sites] = self._potentials.get(sites, 0) + table

    @classmethod
    def from_conditionals(cls, n_states: Sequence[int], conditional: Conditional) -> "GibbsField":
        """The field with given full conditionals, by Brook's lemma.

        Parameters
        ----------
        n_states : sequence of int
            The number of states of each site. Their product may be at most 2**16.
        conditional : callable
            ``conditional(site, z)`` gives the positive probabilities of the site's states, when
            the other sites are as in the tuple z.

        Raises
        ------
        ValueError
            If the conditionals are incompatible: no joint distribution has them all.
        """
        shape = _checked_states(n_states)
        _require_few(shape, MOST_CONFIGURATIONS_FROM_CONDITIONALS)
        tables = [_tabulate(conditional, site, shape) for site in range(len(shape))]
        energy = np.zeros(shape)
        for site, table in enumerate(tables):
            # Sites leave state 0 one at a time, so the later ones are still there.
            leaving = table[(slice(None),) * (site + 1) + (slice(1),) * (len(shape) - site - 1)]
            energy += leaving - leaving.take([0], site)
        # Every order gives one answer exactly when this joint has the conditionals it came from.
        for site, table in enumerate(tables):
            implied = special.log_softmax(energy, axis=site)
            z = np.unravel_index(abs(implied - table).argmax(), shape)
            if abs(implied[z] - table[z]) > _TOLERANCE:
                raise ValueError(
                    f"The conditionals are incompatible: at {tuple(map(int, z))}, site {site} is "
                    f"given probability {np.exp(table[z]):.6g}, but Brook's lemma implies "
                    f"{np.exp(implied[z]):.6g}. Each pair of sites must agree on their interaction."
                )
        return cls(shape, {tuple(range(len(shape))): energy})

    @property
    def log_partition(self) -> float:
        """The log of the sum of ``exp Σ V_A`` over all configurations."""
        return float(np.logaddexp.reduce(self._energy, axis=None))

    @property
    def probabilities(self) -> Table:
        """The probability of each configuration, with one axis per site."""
        return np.exp(self._energy - self.log_partition)

    def conditional(self, site: int, z: Sequence[int]) -> Table:
        """The probabilities of one site's states, when the others are as in z."""
        z = self._checked_configuration(z)
        if site not in range(len(z)):
            raise ValueError(f"site must be from 0 to {len(z) - 1}, not {site!r}.")
        energy = np.zeros(self.n_states[site])
        for sites, table in self._potentials.items():
            if site in sites:
                energy += table[tuple(slice(None) if j == site else z[j] for j in sites)]
        return special.softmax(energy)

    def canonical_potentials(
        self, base: Sequence[int] | None = None
    ) -> dict[tuple[int, ...], Table]:
        """The only potentials of this field that vanish wherever a site is in its base state.

        Those that are zero throughout (below 1e-9) are left out, so the keys are cliques of the
        field's conditional independence graph.

        Parameters
        ----------
        base : sequence of int, optional
            The base state of each site. By default, 0.
        """
        base = self._checked_configuration([0] * len(self.n_states) if base is None else base)
        canonical: dict[tuple[int, ...], Table] = {}
        for sites, table in self._potentials.items():
            for subset, part in _interactions(table, sites, base):
                canonical[subset] = canonical.get(subset, 0) + part
        kept = [sites for sites in canonical if sites and abs(canonical[sites]).max() > _TOLERANCE]
        return {sites: canonical[sites] for sites in sorted(kept, key=lambda A: (len(A), A))}

    @cached_property
    def _energy(self) -> Table:
        _require_few(self.n_states, MOST_CONFIGURATIONS)
        energy = np.zeros(self.n_states)
        for sites, table in self._potentials.items():
            energy += table.reshape([k if i in sites else 1 for i, k in enumerate(self.n_states)])
        return energy

    def _checked_potential(
        self, sites: tuple[int, ...], values: ArrayLike
    ) -> tuple[tuple[int, ...], Table]:
        """The sites in increasing order, and the table's axes with them."""
        known = range(len(self.n_states))
        is_subset = isinstance(sites, tuple) and all(site in known for site in sites)
        if not is_subset or len(set(sites)) < len(sites):
            raise ValueError(
                f"A potential's key must be a tuple of distinct sites from 0 to {known[-1]}, "
                f"not {sites!r}."
            )
        table, shape = np.array(values, dtype=float), tuple(self.n_states[i] for i in sites)
        if table.shape != shape or not np.isfinite(table).all():
            raise ValueError(f"The potential of {sites} must be a finite array of shape {shape}.")
        return tuple(sorted(map(int, sites))), table.transpose(np.argsort(sites))

    def _checked_configuration(self, z: Sequence[int]) -> tuple[int, ...]:
        fits = len(z) == len(self.n_states)
        if not fits or any(v not in range(k) for v, k in zip(z, self.n_states, strict=True)):
            raise ValueError(
                f"A configuration needs one state for each of the {len(self.n_states)} sites, "
                f"from 0 to below its n_states, but got {z}."
            )
        return tuple(map(int, z))


def brook_log_ratio(
    conditional: Conditional,
    z: Sequence[int],
    base: Sequence[int],
    order: Sequence[int] | None = None,
) -> float:
    """``log p(z) − log p(base)`` from full conditionals, changing one site at a time.

    Compatible conditionals give one answer in every order; `GibbsField.from_conditionals` tests
    that. This function enumerates nothing, so the field may be large.

    Parameters
    ----------
    conditional : callable
        ``conditional(site, z)`` gives the positive probabilities of the site's states.
    z, base : sequence of int
        Two configurations.
    order : sequence of int, optional
        The order in which sites change. By default, increasing.
    """
    order = range(len(z)) if order is None else order
    if len(base) != len(z) or sorted(order) != list(range(len(z))):
        raise ValueError("z and base must be equally long, and order must list each site once.")
    current, total = list(base), 0.0
    for site in order:
        log_p = _log_conditional(conditional, site, tuple(current))
        if not {z[site], base[site]} <= set(range(len(log_p))):
            raise ValueError(f"Site {site} has only the states 0 to {len(log_p) - 1}.")
        total += log_p[z[site]] - log_p[base[site]]
        current[site] = z[site]
    return float(total)


def _interactions(
    table: Table, sites: tuple[int, ...], base: tuple[int, ...]
) -> list[tuple[tuple[int, ...], Table]]:
    """Möbius inversion: split each axis in turn into its base slice and the change from it."""
    parts: list[tuple[tuple[int, ...], Table]] = [((), table)]
    for site in sites:
        split = []
        for subset, part in parts:
            at_base = part.take([base[site]], len(subset))
            split.append((subset, at_base.squeeze(len(subset))))
            if abs(part - at_base).max() > _TOLERANCE / 1000:
                split.append(((*subset, site), part - at_base))
        parts = split
    return parts


def _tabulate(conditional: Conditional, site: int, shape: tuple[int, ...]) -> Table:
    table = np.empty(shape)
    for z in np.ndindex(*shape[:site], 1, *shape[site + 1 :]):
        log_p = _log_conditional(conditional, site, z)
        if len(log_p) != shape[site]:
            raise ValueError(f"Site {site} has {shape[site]} states, but {len(log_p)} were given.")
        table[(*z[:site], slice(None), *z[site + 1 :])] = log_p
    return table


def _log_conditional(conditional: Conditional, site: int, z: tuple[int, ...]) -> Table:
    p = np.asarray(conditional(site, z), dtype=float)
    if p.ndim != 1 or not (p > 0).all() or abs(p.sum() - 1) > _TOLERANCE:
        raise ValueError(
            f"conditional({site}, {z}) gave {p}. Brook's lemma needs a positive probability for "
            "each state, and they must sum to 1."
        )
    return np.log(p)


def _checked_states(n_states: Sequence[int]) -> tuple[int, ...]:
    states = np.asarray(n_states)
    if states.ndim != 1 or states.size == 0 or states.dtype.kind not in "iu" or states.min() < 1:
        raise ValueError(f"n_states must list a positive integer for each site, not {n_states!r}.")
    return tuple(states.tolist())


def _require_few(shape: tuple[int, ...], limit: int) -> None:
    if math.prod(shape) > limit:
        raise ValueError(
            f"These {len(shape)} sites have too many configurations to enumerate: the limit is "
            f"2**{limit.bit_length() - 1}. Use fewer sites or states."
        )
