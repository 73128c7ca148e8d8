import itertools

import numpy as np
import pytest
from scipy import special

from pymc_lattice.theory import GibbsField, brook_log_ratio

SHAPE = (2, 3, 2, 4)


def ising(n, edges, alpha, beta):
    singles = {(i,): [0, alpha] for i in range(n)}
    return GibbsField([2] * n, singles | {edge: [[0, 0], [0, beta]] for edge in edges})


@pytest.fixture
def potentials():
    rng = np.random.default_rng(0)
    keys = [(1,), (3, 0), (0, 3), (2, 0, 1)]
    return {sites: rng.normal(size=[SHAPE[i] for i in sites]) for sites in keys}


def test_reference_values(reference):
    expected = reference["ising.canonical_potential"]["value"]
    field = ising(4, [(0, 1), (0, 2), (1, 3), (2, 3)], -0.3, 0.8)
    assert field.log_partition == pytest.approx(expected["log_partition"], abs=1e-10)
    assert field.probabilities[1].sum() == pytest.approx(expected["mean"], abs=1e-10)
    canonical = GibbsField([2] * 4, {(0, 1, 2, 3): np.log(field.probabilities)})
    found = {",".join(map(str, A)): V.flat[-1] for A, V in canonical.canonical_potentials().items()}
    assert found == pytest.approx({A: V for A, V in expected["V_at_all_ones"].items() if V})


def test_probabilities_and_conditionals_follow_the_definition(potentials):
    weights = np.empty(SHAPE)
    for z in np.ndindex(SHAPE):
        weights[z] = np.exp(sum(V[tuple(z[i] for i in A)] for A, V in potentials.items()))
    field = GibbsField(SHAPE, potentials)
    np.testing.assert_allclose(field.probabilities, weights / weights.sum())
    line = weights[1, :, 0, 2]
    np.testing.assert_allclose(field.conditional(1, (1, 0, 0, 2)), line / line.sum())


def test_canonical_potentials_follow_the_inclusion_exclusion_formula(potentials):
    field, base, z = GibbsField(SHAPE, potentials), (1, 2, 0, 1), (0, 1, 1, 3)
    canonical, log_p = field.canonical_potentials(base), np.log(field.probabilities)

    def subsets(A):
        return [B for k in range(len(A) + 1) for B in itertools.combinations(A, k)]

    for A in subsets(range(4))[1:]:
        expected = sum(
            (-1) ** (len(A) - len(B)) * log_p[tuple(z[i] if i in B else base[i] for i in range(4))]
            for B in subsets(A)
        )
        found = canonical[A][tuple(z[i] for i in A)] if A in canonical else 0
        assert found == pytest.approx(expected, abs=1e-10)
    assert (1, 3) not in canonical
    np.testing.assert_allclose(GibbsField(SHAPE, canonical).probabilities, field.probabilities)


def test_brooks_lemma_rebuilds_the_joint_in_every_order(potentials):
    field, base, z = GibbsField(SHAPE, potentials), (1, 2, 0, 1), (0, 1, 1, 3)
    p = field.probabilities
    np.testing.assert_allclose(
        GibbsField.from_conditionals(SHAPE, field.conditional).probabilities, p
    )
    for order in itertools.permutations(range(4)):
        ratio = brook_log_ratio(field.conditional, z, base, order)
        assert ratio == pytest.approx(np.log(p[z] / p[base]))


def test_incompatible_conditionals():
    def conditional(site, z):
        return special.softmax([0, (0.5, 1.0)[site] * z[1 - site]])

    ratios = [brook_log_ratio(conditional, (1, 1), (0, 0), order) for order in [(0, 1), (1, 0)]]
    assert ratios == pytest.approx([1.0, 0.5])
    with pytest.raises(ValueError, match="incompatible"):
        GibbsField.from_conditionals([2, 2], conditional)


def test_a_large_field_answers_local_questions_and_refuses_enumeration():
    field = ising(100, [(i, i + 1) for i in range(99)], -0.3, 0.8)
    assert field.conditional(5, [1] * 100)[1] == pytest.approx(special.expit(1.3))
    assert field.canonical_potentials([1] * 100)[(5,)][0] == pytest.approx(-1.3)
    with pytest.raises(ValueError, match=r"limit is 2\*\*22"):
        _ = field.probabilities
    with pytest.raises(ValueError, match=r"limit is 2\*\*16"):
        GibbsField.from_conditionals([2] * 17, field.conditional)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: GibbsField(2, {}), "n_states"),
        (lambda: GibbsField([2, 2], {(0, 0): np.eye(2)}), "distinct sites"),
        (lambda: GibbsField([2, 2], {(2,): [0, 1]}), "distinct sites"),
        (lambda: GibbsField([2, 3], {(0, 1): np.eye(2)}), r"shape \(2, 3\)"),
        (lambda: GibbsField([2, 2], {}).conditional(0, (0, -1)), "one state for each"),
        (lambda: GibbsField.from_conditionals([2], lambda i, z: [0, 1]), "positive probability"),
        (lambda: GibbsField.from_conditionals([3], lambda i, z: [0.5, 0.5]), "has 3 states"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()
