"""The primitives of a set-up against SciPy and NumPy: compiled, in array operations, and on the device."""

import math
import sys

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from minares_gpu.core.jit import NEVER, compile_budget
from minares_gpu.core.libraries import to_host
from minares_gpu.sparse import algebra, device, device_algebra
from minares_gpu.sparse.bsr import Bsr
from minares_gpu.sparse.graphs import best_neighbours, components, neighbourhood_max, roots_of
from minares_gpu.sparse.ordering import local_order
from minares_gpu.sparse.orthonormal import orthonormal_on_groups
from minares_gpu.sparse.segments import segment_max, segment_sum


@pytest.fixture(params=["compiled", "array", "device", "device backwards"])
def put(request):
    if "device" not in request.param:
        with compile_budget(NEVER if request.param == "array" else math.inf):
            yield np.asarray
        return
    if (machine := request.getfixturevalue("gpu")) is not None:
        machine.backwards = "backwards" in request.param
    yield sys.modules["cupy"].asarray


def random_blocks(rng, rows, columns, block):
    pattern = sp.csr_array(rng.random((rows, columns)) < 0.15)
    blocks = rng.standard_normal((pattern.nnz, *block))
    return Bsr((rows * block[0], columns * block[1]), pattern.indptr, pattern.indices, blocks)


def dense(A):
    return A.to_scipy().toarray()


@pytest.mark.parametrize("longest", [1500, 20_000, 200_000])
def test_sums_and_maxima_of_empty_short_and_long_segments(put, rng, monkeypatch, longest):
    monkeypatch.setattr(device, "UNTILED", 500 if longest > 1e5 else device.UNTILED)  # That makes two levels.
    bounds = np.cumsum([0, 0, 3, 700, 0, 1, 256, longest, 0])
    values = rng.random((bounds[-1], 2))
    parts = np.split(values, bounds[1:-1])
    assert np.allclose(to_host(segment_sum(put(values), put(bounds))), [part.sum(axis=0) for part in parts])
    maxima = segment_max(put(values[:, 0].copy()), put(bounds))
    assert to_host(maxima).tolist() == [part[:, 0].max(initial=0) for part in parts]


@pytest.mark.parametrize("long", [0, 4, 4096])
@pytest.mark.parametrize(("height", "inner", "width"), [(1, 1, 1), (2, 2, 3), (6, 3, 6)])
def test_products_and_transposes(put, rng, monkeypatch, height, inner, width, long):
    monkeypatch.setattr(device_algebra, "LONG", long)
    monkeypatch.setattr(device_algebra, "UNEVEN", 0)
    monkeypatch.setattr(device_algebra, "SCRATCH", 50)
    A, B = random_blocks(rng, 30, 20, (height, inner)), random_blocks(rng, 20, 9, (inner, width))
    v = rng.standard_normal(A.shape[1])
    assert np.allclose(dense(algebra.product(A.moved(put), B.moved(put))), dense(A) @ dense(B))
    assert np.array_equal(dense(algebra.transposed(A.moved(put))), dense(A).T)
    assert np.allclose(to_host(A.moved(put) @ put(v)), dense(A) @ v)


def test_assembly_adds_duplicates_and_blocks_keep_the_entries(put, rng):
    rows, columns, values, expected = (
        *rng.integers(12, size=(2, 90), dtype=np.int32),
        rng.random(90),
        np.zeros((12, 12)),
    )
    np.add.at(expected, (rows, columns), values)
    A = algebra.assembled(put(rows), put(columns), put(values), (12, 12))
    assert np.allclose(dense(algebra.in_blocks(A, 3)), expected)
    assert np.allclose(to_host(algebra.in_blocks(A, 3).diagonal()), expected.diagonal())


def test_the_bandwidth_of_an_ordering_covers_an_entry_whose_mirror_is_not_stored():
    A = sp.diags_array([1.0, 2.0, 1.0], offsets=[-1, 0, 1], shape=(500, 500)) + sp.eye_array(500, k=-400)
    with compile_budget(math.inf):
        order, place, bandwidth = local_order(sp.csr_array(A))
    assert np.array_equal(place[order], np.arange(500))
    assert bandwidth == 400


def test_the_peaks_of_rows(put, rng):
    A, scales = random_blocks(rng, 40, 12, (1, 1)), rng.random(12)
    assert np.array_equal(to_host(algebra.row_peaks(A.moved(put))), abs(dense(A)).max(axis=1))
    scaled = algebra.row_peaks(A.moved(put), put(scales))
    assert np.array_equal(to_host(scaled), abs(dense(A) * scales).max(axis=1))


def test_graph_algorithms(put, rng):
    weights = rng.random((200, 200)) * (rng.random((200, 200)) < 0.004)
    weights = np.triu(weights, 1) + np.triu(weights, 1).T + np.tril(weights, -1) + np.tril(weights, -1).T
    G, values = Bsr.of(put(weights)), rng.permutation(200).astype(np.int32)
    (count, labels), (expected_count, expected) = components(G), connected_components(weights)
    assert count == expected_count == len(set(zip(to_host(labels).tolist(), expected, strict=True)))
    assert np.array_equal(
        to_host(neighbourhood_max(G, put(values))), ((weights + np.eye(200) > 0) * values).max(axis=1)
    )
    assert np.array_equal(
        to_host(best_neighbours(G, G.data)), np.where(weights.any(axis=1), weights.argmax(axis=1), -1)
    )


def test_a_hub_is_treated_like_any_other_node(put, rng):
    spokes = sp.csr_array((1 + rng.permutation(9999), np.arange(1, 10_000), [0, *[9999] * 10_000]))
    A, v = sp.csr_array(spokes + spokes.T, dtype=float), rng.permutation(10_000).astype(np.int32)
    G = Bsr.of(A).moved(put)
    assert np.array_equal(to_host(G @ put(1.0 * v)), A @ v)
    assert to_host(neighbourhood_max(G, put(v))).tolist() == [9999, *np.maximum(v[0], v[1:])]
    assert to_host(best_neighbours(G, G.data)).tolist() == [1 + spokes.data.argmax(), *[0] * 9999]


def test_the_roots_of_long_paths(put, rng):
    names, steps = rng.permutation(3000).astype(np.int32), np.arange(3000) % 1500
    parents = np.empty(3000, np.int32)
    parents[names] = names[np.arange(3000) - (steps > 0)]
    roots, distances = map(to_host, roots_of(put(parents)))
    assert np.array_equal(roots[names], names[np.arange(3000) - steps])
    assert np.array_equal(distances[names], steps)


def test_columns_become_orthonormal_on_each_group_and_dependent_ones_vanish(put, rng):
    columns, labels = rng.standard_normal((9, 2, 3)), np.array([0, 0, 2, 1, 0, 2, -1, 2, 2], np.int32)
    Q, R = map(to_host, orthonormal_on_groups(put(columns), put(labels), 3))
    assert np.allclose((Q @ R[labels])[labels >= 0], columns[labels >= 0])
    for label, rank in enumerate((3, 2, 3)):
        part = Q[labels == label].reshape(-1, 3)
        assert np.allclose(part.T @ part, np.diag(1.0 * (np.arange(3) < rank)))
