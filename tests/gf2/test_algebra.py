import numpy as np
import pytest

from gpurw.gf2.forms import Form
from gpurw.gf2.linear import Span, ascending_basis, combine, invert, split_kernel, transpose, unit_vectors


def random_form(rng, size):
    lower = [int(rng.integers(2 << i)) for i in range(size)]
    return Form(tuple(a | b for a, b in zip(lower, transpose(lower, size), strict=True)), int(rng.integers(1 << size)))


def by_definition(form, vector):
    ones = [i for i in range(len(form.rows)) if vector >> i & 1]
    linear = sum((form.rows[i] >> i & 1) + 2 * (form.signs >> i & 1) for i in ones)
    return (linear + 2 * sum(form.rows[i] >> j & 1 for i in ones for j in ones if i < j)) % 4


@pytest.mark.parametrize("seed", range(5))
def test_forms_follow_their_definition(seed):
    rng = np.random.default_rng(seed)
    form, other = random_form(rng, 6), random_form(rng, 6)
    columns, offset = rng.integers(64, size=4).tolist(), int(rng.integers(64))
    for vector in range(64):
        assert form.value(vector) == by_definition(form, vector)
        assert form.plus(other.negated()).value(vector) == (form.value(vector) - other.value(vector)) % 4
        assert form.terms_with(0b110000).value(vector) == (form.value(vector) - form.value(vector & 15)) % 4
    for vector in range(16):
        expected = form.value(offset ^ combine(columns, vector)) - form.value(offset)
        assert form.pull_back(columns, offset).value(vector) == expected % 4


@pytest.mark.parametrize("seed", range(5))
def test_spans_kernels_and_inverses(seed):
    columns = np.random.default_rng(seed).integers(32, size=7).tolist()
    image = {combine(columns, selection) for selection in range(128)}
    assert {vector for vector in range(32) if vector in Span(columns)} == image
    complement, kernel = split_kernel(unit_vectors(0, 7), columns)
    assert 1 << len(complement) == len(image) and len(Span(complement + kernel)) == 7
    assert not any(combine(columns, vector) for vector in kernel)
    assert ascending_basis(columns)[0] == min(image - {0})
    square = Span().extend(columns + unit_vectors(0, 5))
    assert [combine(square, column) for column in invert(square)] == unit_vectors(0, 5)
    with pytest.raises(ValueError, match="not invertible"):
        invert([3, 3])
