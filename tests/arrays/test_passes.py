import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

from fesplit.arrays import passes


@given(st.integers(0, 600), st.integers(0, 99))
def test_the_compiled_passes_are_those_of_numpy(size, seed):
    random = np.random.default_rng(seed)
    rows, weights = random.normal(size=(6, size)), random.integers(-2, 3, (3, 6)).astype(float)
    assert passes.combine(weights, rows) == approx(weights @ rows)
    spans, absolute = [slice(0, size // 3), slice(size // 3, size)], np.array([0.1, np.inf])
    scale = np.repeat(absolute, [size // 3, size - size // 3]) + 0.5 * np.abs(rows[0]).clip(0, 1)
    expected = np.abs(rows[1:] / scale).max(axis=1, initial=0)
    if size:
        rows[2, seed % size], expected[1] = np.nan, np.inf
    assert passes.weighted_maxima(rows[1:], rows[0], spans, absolute, 0.5, [1, 1]) == approx(
        expected
    )


@given(st.integers(0, 100), st.integers(0, 99))
def test_the_extents_are_those_of_numpy(size, seed):
    u, first, last = np.random.default_rng(seed).normal(size=(3, size + 1))
    u[size] = np.nan
    found = passes.extents(u, first, last, [slice(0, size), slice(0, size + 1)])
    rows = np.array([u, -u, abs(u - first), abs(u - last)])[:, :size]
    assert found[0] == approx(rows.max(axis=1) if size else [-np.inf, -np.inf, 0, 0])
    assert (found[1] == np.inf).all()
