import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose

from minares_gpu import gallery


@pytest.mark.parametrize("shape", [(1,), (7,), (4, 5), (1, 6), (3, 4, 2)])
def test_laplacians_have_their_closed_form_spectra(shape):
    for make, angles in [
        (gallery.neumann, lambda n: np.arange(n) / n),
        (gallery.dirichlet, lambda n: np.arange(1, n + 1) / (n + 1)),
    ]:
        expected = sorted(map(sum, itertools.product(*(2 - 2 * np.cos(np.pi * angles(n)) for n in shape))))
        assert_allclose(np.linalg.eigvalsh(make(*shape).toarray()), expected, atol=1e-13)


def test_kkt_has_the_inertia_of_a_saddle_point():
    values = np.linalg.eigvalsh(gallery.kkt(30, 12, 3).toarray())
    assert [(values > 1e-10).sum(), (values < -1e-10).sum(), len(values)] == [30, 12, 45]


def test_a_graph_laplacian_has_a_null_vector_for_each_component_and_hubs():
    L = gallery.graph_laplacian(600, 6, 3)
    assert (abs(np.linalg.eigvalsh(L.toarray())) < 1e-10).sum() == 3
    assert not (L @ (np.arange(600) % 3 == 1)).any()
    assert 5 < L.diagonal().mean() <= 6
    assert L.diagonal().max() > 30


@pytest.mark.parametrize(
    "L",
    [
        gallery.diffusion(9, 2, 1e4),
        gallery.inclusions(8, 3),
        gallery.neighbours(99),
        gallery.power_law(99, 3, 10),
    ],
)
def test_the_hard_problems_are_laplacians(L):
    links = L.toarray() - np.diag(L.diagonal())
    assert (links <= 0).all()
    assert (links == links.T).all()
    assert_allclose(L.diagonal(), -links.sum(axis=1))


def test_a_contrast_is_the_ratio_of_conductances():
    assert not (gallery.diffusion(5, 3) - gallery.neumann(5, 5, 5)).nnz
    for L in (gallery.diffusion(40, 2, 1e4), gallery.inclusions(40, 2, 1e4)):
        links = -L.data[L.data < 0]
        assert links.max() / links.min() == pytest.approx(1e4, rel=0.05)
