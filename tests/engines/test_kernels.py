"""Each pass of the fused engines alone, against the array engine, at sizes that straddle every boundary."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from support import DTYPES, Stack, error, random_array

from minares_gpu import cg, engines, gallery, minares
from minares_gpu.core.communicator import Communicator
from minares_gpu.core.libraries import to_host
from minares_gpu.core.space import space_of
from minares_gpu.engines.base import Update
from minares_gpu.operators.operator import as_operator, simplify

SIZES = [1, 15, 33, 256, 257, 2500]


@pytest.fixture(params=["numba", "cuda", "cuda backwards"])
def stack(request):
    if request.param != "numba":
        machine = request.getfixturevalue("gpu" if request.param == "cuda" else "machine")
        if machine is not None:
            machine.backwards = request.param != "cuda"
    return Stack(request.param.split()[0])


def make_engine(stack, A, M=None, *, index="int32", opaque=False, low_memory=False):
    space = space_of(stack.put(np.zeros(A.shape[0], A.dtype)), A.dtype, Communicator())
    matrix = stack.put(A)
    operator = as_operator("A", (lambda v: matrix @ v) if opaque else matrix, space)
    if not opaque:  # SciPy would narrow the indices
        operator.csr.indices, operator.csr.indptr = matrix.indices.astype(index), matrix.indptr.astype(index)
    operator.scale, operator.shift = 0.25, 0.5
    if M is not None:
        M = simplify(as_operator("M", stack.put(M), space), space)
        M.scale = 2.0
    return engines.create(stack.engine, space, operator, M, low_memory=low_memory)


def compare(stack, rng, A, passes, count, M=None, **settings):
    """Run `passes(engine, vectors)`, which returns scalars, here and on the array engine."""
    arrays, outcomes = random_array(rng, (count, A.shape[0]), A.dtype), []
    for on in (Stack("array"), stack):
        engine = make_engine(on, A, M, **settings)
        with engine.running():
            vectors = [engine.copy(engine.wrap(on.put(array))) for array in arrays]
            scalars = engine.read(passes(engine, vectors))
        outcomes.append((np.array(scalars), np.array([to_host(vector.data) for vector in vectors])))
    (expected_scalars, expected), (scalars, found) = outcomes
    tolerance = 50 * np.finfo(A.dtype).eps * abs(expected).max()
    assert_allclose(found, expected, rtol=0, atol=tolerance)
    assert_allclose(
        scalars, expected_scalars, rtol=0, atol=tolerance * abs(expected).max() * A.shape[0] ** 0.5
    )
    return engine


def ragged(rng, size, dtype, longest=9):
    """Rows of any length up to `longest`; the first, the last and a third of the others are empty."""
    lengths = rng.integers(longest + 1, size=size) * (rng.random(size) > 1 / 3)
    lengths[[0, -1]] = size == 1
    rows = np.repeat(np.arange(size), lengths)
    return sp.csr_array(
        (random_array(rng, rows.size, dtype), (rows, rng.integers(size, size=rows.size))), (size, size)
    )


def products(engine, vectors):
    plain, apart, in_place, v, u = vectors
    first = engine.multiply(plain, v)
    square = engine.combine((), [(v, v)])[0]
    second = engine.multiply(apart, v, engine.quotient(1.0, engine.sqrt(square)), 0.3, u)
    return [first, second, engine.multiply(in_place, v, -1.5, engine.quotient(second, square), in_place)]


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("how", [{"index": "int32"}, {"index": "int64"}, {"opaque": True}], ids=str)
def test_multiply(stack, rng, dtype, how):
    for size in SIZES:
        compare(stack, rng, ragged(rng, size, dtype), products, 5, **how)


@pytest.mark.parametrize("longest", [1, 8, 16, 30, 60, 150])
def test_multiply_with_rows_of_any_length(stack, rng, longest):
    compare(stack, rng, ragged(rng, 301, "float64", longest), products, 5)


@pytest.mark.parametrize("dtype", DTYPES)
def test_multiply_with_a_few_very_long_rows(stack, rng, dtype):
    A = sp.lil_array(ragged(rng, 2500, dtype))
    for row, length in [(0, 2500), (7, 256), (8, 511), (1200, 1800), (2499, 700)]:
        A[row, :length] = random_array(rng, length, dtype) / 16
    engine = compare(stack, rng, sp.csr_array(A), products, 5)
    assert stack.engine != "cuda" or len(engine._a._launches) == 2


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("kind", ["none", "diagonal", "sparse"])
def test_precondition(stack, rng, dtype, kind):
    def passes(engine, vectors):
        z, y, u = vectors
        z = y if kind == "none" else z
        first = engine.precondition(z, y)
        return [first, engine.precondition(z, y, engine.quotient(first, first), u)]

    for size in SIZES:
        M = {"diagonal": sp.diags(rng.uniform(1, 2, size)).tocsr(), "sparse": gallery.dirichlet(size)}.get(
            kind
        )
        compare(stack, rng, ragged(rng, size, dtype), passes, 3, M if M is None else M.astype(dtype))


@pytest.mark.parametrize("dtype", DTYPES)
def test_combine_with_more_updates_and_dots_than_one_launch_takes(stack, rng, dtype):
    def passes(engine, vectors):
        p, q, r, s = vectors
        pp, qq = engine.combine([Update(s, np.nan, s, 0.0)], [(p, p), (q, q)])
        late, later = engine.quotient(pp, pp), engine.quotient(qq, qq)
        back = engine.negative(engine.quotient(engine.sqrt(pp), engine.sqrt(pp)))
        updates = [
            Update(s, 2.0, p, 0.0),
            Update(p, 0.5, q, late),
            Update(q, 1.0, r, later),
            Update(r, 0.5, r, -1.0),
            Update(s, back, q, late),
        ]
        updates += [Update(vectors[j % 4], 0.1 * j, vectors[(j + 1) % 4], 0.5) for j in range(10)]
        return engine.combine(updates, [(u, v) for u in vectors[:3] for v in vectors[1:]])

    for size in SIZES:
        compare(stack, rng, ragged(rng, size, dtype), passes, 4)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("with_d", [True, False])
def test_update_directions(stack, rng, dtype, with_d):
    for size, count in zip(SIZES, [1, 2, 8, 9, 3, 17], strict=True):
        table = rng.uniform(-0.7, 0.7, (count, 5)).tolist()

        def passes(engine, vectors, table=table):
            x, w, d = vectors[0], vectors[1:3], vectors[3:5] if with_d else []
            engine.update_directions(x, w, d, list(zip(vectors[5:], map(tuple, table), strict=True)))
            vectors[1 : 3 + len(d)] = w + d
            return []

        compare(stack, rng, ragged(rng, size, dtype), passes, 5 + count)


def test_single_precision_dots_are_summed_in_double(stack):
    engine = make_engine(stack, sp.eye(5000, format="csr", dtype="float32"))
    v = engine.wrap(stack.put(np.array([2.0**13] + [1.0] * 4999, "float32")))
    assert engine.dot(v, v) == 2.0**26 + 4999


def changed(A, row, column, value):
    A = A.tolil()
    A[row, column] = value
    return sp.csr_array(A)


GRID = gallery.neumann(5, 13, 37)
WEIGHTS = sp.diags(np.random.default_rng(0).uniform(1, 2, GRID.shape[0]))
VARIABLE = sp.csr_array(WEIGHTS @ GRID + GRID @ WEIGHTS)
PHASES = sp.diags(np.exp(1j * np.arange(GRID.shape[0])))
MAGNETIC = sp.csr_array(PHASES @ VARIABLE @ PHASES.conj())
MAGNETIC = sp.csr_array(MAGNETIC + MAGNETIC.conj().T)
# Each matrix, and the kernel and the dtype of its best form on the CPU.
STENCILS = {
    "integers": (GRID, "byte_dia_product", "int8"),
    "scaled": (GRID * 0.3, "byte_dia_product", "int8"),
    "single": (GRID.astype("float32"), "byte_dia_product", "int8"),
    "variable": (VARIABLE, "dia_product", "float64"),
    "variable single": (VARIABLE.astype("float32"), "dia_product", "float32"),
    "many diagonals": ((VARIABLE @ GRID + GRID @ VARIABLE).sorted_indices() / 16, "dia_product", "float64"),
    "complex": (MAGNETIC, "complex_dia_product", "complex128"),
    "complex single": (MAGNETIC.astype("complex64"), "complex_dia_product", "complex64"),
    # Each of these differs in one entry, which the sample that plans the copy does not see.
    "one odd value": (changed(GRID, 1001, 1001, 6.5), "dia_product", "float64"),
    "one stray entry": (changed(GRID, 1001, 5, 1.0), "run_product", "int64"),
    "one asymmetry": (changed(GRID, 1001, 1000, -2.0), "dia_product", "float64"),
    "one complex asymmetry": (changed(MAGNETIC, 1001, 1000, 1j), "complex_dia_product", "complex128"),
}


@pytest.mark.parametrize("index", ["int32", "int64"])
@pytest.mark.parametrize("name", STENCILS)
def test_a_copy_by_diagonals_is_used_only_if_it_is_exact(stack, rng, name, index):
    A, kernel, dtype = STENCILS[name]

    def passes(engine, vectors):
        for _ in range(100 if engine.name == "numba" else 0):
            engine.multiply(vectors[0], vectors[3])
        return products(engine, vectors)

    product = compare(stack, rng, A, passes, 5, index=index)._a
    if stack.engine == "cuda":
        assert product.kernel_name == ("dia_product" if dtype == "int8" else "row_product")
    else:
        assert (product.kernel_name, product._arrays[-1].dtype) == (kernel, dtype)


def same_bits_as_rows(rng, A, count, low_memory=False):
    engine = make_engine(Stack("numba"), A, low_memory=low_memory)
    v, by_rows, faster = engine.wrap(random_array(rng, A.shape[0], A.dtype)), engine.empty(), engine.empty()
    with engine.running():
        dots = {engine.multiply(by_rows, v), *(engine.multiply(faster, v) for _ in range(count))}
    assert len(dots) == 1
    assert_array_equal(by_rows.data, faster.data)
    assert_allclose(faster.data, 0.25 * (A @ v.data - 0.5 * v.data), rtol=0, atol=500 * np.finfo(A.dtype).eps)
    return engine._a


@pytest.mark.parametrize("name", STENCILS)
def test_diagonals_and_runs_give_the_same_bits_as_rows(rng, name):
    assert same_bits_as_rows(rng, STENCILS[name][0], 100).kernel_name != "row_product"


def test_a_low_memory_engine_makes_no_copy_of_the_values(rng):
    assert same_bits_as_rows(rng, VARIABLE, 100, low_memory=True).kernel_name == "run_product"


def test_columns_that_are_far_but_clustered_are_read_in_slices(rng):
    rows = np.repeat(np.arange(300_000), 4)
    columns = (rows + 150_000 + rng.integers(500, size=rows.size)) % 300_000
    A = sp.csr_array((rng.standard_normal(rows.size), (rows, columns)), (300_000, 300_000))
    assert same_bits_as_rows(rng, A, 60).kernel_name == "sell_product"


@pytest.mark.parametrize("kind", ["float64", "whole numbers", "float32", "complex128", "low_memory"])
def test_the_forms_for_scattered_columns_give_the_same_bits_as_rows(rng, kind):
    n = 600_001
    values = random_array(rng, n, kind if kind in DTYPES else "float64")
    A = sp.csr_array(
        (values.round() if kind == "whole numbers" else values, rng.integers(n, size=(2, n))), (n, n)
    )
    product = same_bits_as_rows(rng, A, 60, low_memory=kind == "low_memory")
    assert product.is_scattered[0]
    assert product.kernel_name == ("row_product" if kind == "low_memory" else "blocked_coo_product")


@pytest.mark.parametrize(("M", "method"), [(None, minares), ("jacobi", minares), ("jacobi", cg)])
def test_a_long_run_on_an_unordered_mesh_changes_its_order_unseen(rng, monkeypatch, M, method):
    A = sp.csr_array(gallery.neighbours(100_000) + sp.diags_array(0.02 * rng.random(100_000)))
    x, restored, errors = rng.standard_normal(100_000), [], []
    from minares_gpu.engines.numba.engine import NumbaEngine

    restore = NumbaEngine.restore_order
    monkeypatch.setattr(NumbaEngine, "restore_order", lambda *given: restored.append(restore(*given)))
    result = method(A, A @ x, M=M, rtol=1e-11, engine="numba", callback=lambda y: errors.append(error(y, x)))
    assert restored
    assert error(result.x, x) < 1e-7
    assert max(errors) < 1
    assert result.iterations < 1.05 * method(A, A @ x, M=M, rtol=1e-11, engine="array").iterations
