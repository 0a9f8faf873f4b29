"""A fused function gives on the device what NumPy gives."""

import numpy as np
import pytest

from minares_gpu.sparse.fusion import fused, positions


def _arithmetic(x, y, k, factor):
    return abs(x - y) / 3 * factor, np.sqrt(y), np.minimum(x, y).astype(np.float32), np.maximum(k, 2) + 1


def _comparisons(x, y, k, factor):
    return (x < y) & (k != 0), (x >= factor) | (k == 3), np.where(k > 0, x, np.nan), y * (k <= -1)


def _bits(x, y, k, factor):
    keys = k.view(np.uint32) * np.uint32(2654435761)  # it overflows
    keys ^= keys >> 15
    return keys, y.view(np.int32) >> 23, k >> 1, k.astype(np.int64) * 2**40


def _gathers(x, y, k, factor):
    return x.take(k), k.take(k.take(k)) - positions(k)


@pytest.mark.parametrize("backwards", [False, True])
@pytest.mark.parametrize("size", [0, 1, 1000])
@pytest.mark.parametrize("function", [_arithmetic, _comparisons, _bits, _gathers])
def test_values_and_dtypes_are_those_of_numpy(gpu, rng, function, size, backwards):
    import cupy

    if gpu:
        gpu.backwards = backwards
    x, y = rng.standard_normal(2 * size), rng.random(size, np.float32)
    k = rng.integers(-size, max(size, 1), size, np.int32)
    found = fused(function)(cupy.asarray(x)[::2], cupy.asarray(y), cupy.asarray(k), 0.25)
    for array, expected in zip(found, function(x[::2], y, k, 0.25), strict=True):
        assert array.dtype == expected.dtype
        np.testing.assert_array_equal(array.get(), expected)


def test_it_is_one_launch(machine):
    import cupy

    x, k = cupy.ones(5), cupy.ones(5, np.int32)
    machine.clear()
    fused(_arithmetic)(x, x, k, 2)
    assert [launch.kernel for launch in machine.launches] == ["fused_arithmetic"]


def test_a_branch_on_an_entry_is_refused(gpu):
    import cupy

    def _branching(x):
        return x if x > 0 else 0 * x

    with pytest.raises(TypeError, match="cannot branch"):
        fused(_branching)(cupy.ones(3))
