"""Whatever the problem, each status keeps its promise. MINARES_EXAMPLES sets how many problems are drawn."""

import os
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from hypothesis import HealthCheck, event, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from support import DTYPES, METHODS, Stack, random_array, with_spectrum

from minares_gpu import Status

WIDE = np.clongdouble  # in which the promises are checked


def norm(v):
    peak = abs(v).max() or 1
    return peak * np.sqrt((abs(v / peak) ** 2).sum())


@dataclass
class Drawn:
    A: np.ndarray
    b: np.ndarray
    x0: np.ndarray | None
    options: dict
    engine: str
    sparse: bool


def spectrum(rng, kind, n, decades):
    sizes = 10 ** rng.uniform(-decades, 0, n)
    if kind in ("clustered", "repeated"):
        sizes = rng.choice(sizes[:3], n) * (1 + (kind == "clustered") * 1e-6 * rng.standard_normal(n))
    signs = {"positive": 1, "negative": -1, "semidefinite": 1}.get(kind, rng.choice([-1, 1], n))
    return sizes * signs * (rng.random(n) > 0.3 if kind in ("singular", "semidefinite") else 1)


@st.composite
def problems(draw):
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    dtype, n = np.dtype(draw(st.sampled_from(DTYPES))), draw(st.integers(1, 24))
    kinds = ["singular", "positive", "negative", "indefinite", "semidefinite", "clustered", "repeated"]
    values = spectrum(rng, draw(st.sampled_from(kinds)), n, draw(st.sampled_from([1, 2, 4, 8, 14])))
    reach = int(np.log10(np.finfo(dtype).max) * 0.8)
    a_scale, b_scale = (10.0 ** draw(st.just(0) | st.integers(-reach, reach)) for _ in range(2))
    unit = np.diag(values).astype(dtype) if draw(st.booleans()) else with_spectrum(rng, values, dtype)
    b = random_array(rng, n, dtype)
    b = unit @ b if draw(st.booleans()) else b

    tolerances = st.sampled_from([0.0, 1e-15, 1e-10, 1e-6, 1e-2])
    options = {
        "method": draw(st.just("minares") | st.sampled_from(METHODS)),
        "rtol": draw(st.none() | tolerances),
    }
    options |= draw(
        st.fixed_dictionaries(
            {},
            optional={
                "atol": tolerances.map(lambda t: t * b_scale),
                "ar_rtol": tolerances,
                "rcond": st.sampled_from([0.0, 1e-12, 1e-5]),
                "maxiter": st.integers(0, 60),
                "min_norm": st.booleans(),
                "shift": st.sampled_from([0.37, -2.0, values[0]]).map(
                    lambda s: float(dtype.type(s * a_scale).real)
                ),
                "M": st.sampled_from(["jacobi", "diagonal", "dense"]),
            },
        )
    )
    if options.get("M", "jacobi") != "jacobi":
        weights = 10 ** rng.uniform(-2, 0, n) * 10.0 ** draw(st.integers(-reach // 2, reach // 2))
        options["M"] = (
            np.diag(weights).astype(dtype)
            if options["M"] == "diagonal"
            else with_spectrum(rng, weights, dtype)
        )
    x0 = None
    if abs(np.log10(b_scale) - np.log10(a_scale)) <= reach and draw(st.booleans()):
        x0 = random_array(rng, n, dtype) * dtype.type(
            b_scale / a_scale * draw(st.sampled_from([1e-3, 1, 1e3]))
        )
    engine, sparse = draw(st.sampled_from(["array", "numba"])), draw(st.booleans())
    return Drawn(unit * dtype.type(a_scale), b * dtype.type(b_scale), x0, options, engine, sparse)


def weight(M, A, eps):
    """M^(1/2) with a norm of 1, where "jacobi" is as the manual defines it."""
    if isinstance(M, str):
        sizes = abs(A.diagonal()) / (abs(A.diagonal()).max() or 1)
        M = np.diag(1 / np.where(sizes > eps, sizes, sizes[sizes > eps].mean() if sizes.any() else 1))
    values, vectors = np.linalg.eigh((M / abs(M).max()).astype(complex))
    return ((vectors * np.sqrt(values / values.max())) @ vectors.conj().T).astype(WIDE)


def two_norm(A):
    peak = abs(A).max() or 1
    return peak * np.linalg.norm((A / peak).astype(complex), 2)


def check_promise(drawn, result):
    options, eps = drawn.options, float(np.finfo(drawn.b.dtype).eps)
    shift = options.get("shift", 0.0)
    A, b, x = drawn.A.astype(WIDE) - shift * np.eye(len(drawn.b)), drawn.b.astype(WIDE), result.x.astype(WIDE)
    r, a_norm = b - A @ x, two_norm(A)
    # The solver can compute r only in its own precision.
    noise = eps * ((a_norm + abs(shift)) * norm(x) + norm(b))
    assert abs(result.r_norm - norm(r)) <= 4 * noise
    rtol = eps**0.5 if options["rtol"] is None else options["rtol"]
    rcond = max(options.get("rcond", eps ** (2 / 3)), 32 * eps * (1 + abs(shift) / (result.a_norm or np.inf)))
    match result.status:
        case Status.SOLVED:
            assert norm(r) <= max(options.get("atol", 0), rtol * norm(b)) + 2 * noise
        case Status.A_RESIDUAL:
            assert norm(A @ r) <= options["ar_rtol"] * norm(A @ b) + 2 * (a_norm + abs(shift)) * noise
        case Status.LEAST_SQUARES if not (
            {"rcond", "M"} & set(options) or options.get("ar_rtol")
        ) and options.get("min_norm", True):
            # r is small but for its part along eigenvectors that are null to within rounding.
            values, vectors = np.linalg.eigh((A / (a_norm or 1)).astype(complex))
            in_range = abs(values) > 32 * eps * (1 + abs(shift) / (a_norm or np.inf))
            tilt = 32 * eps * (1 + abs(shift) / (a_norm or np.inf)) / abs(values[in_range]).min(initial=1)
            allowed = max(options.get("atol", 0), rtol * norm(b), 10 * noise) + 2 * noise + tilt * norm(r)
            assert not in_range.all()
            assert norm(in_range * (vectors.conj().T @ r)) <= allowed
        case Status.LEAST_SQUARES | Status.WEIGHTED_LEAST_SQUARES:
            assert (result.status is Status.LEAST_SQUARES) == ("M" not in options)
            W = weight(options["M"], A, eps) if "M" in options else np.eye(len(b))
            split = W @ A @ W
            assert norm(split @ W @ r) <= two_norm(split) * (rcond * norm(W @ r) + 12 * noise)
            # A must really be singular, and not only r small.
            sizes = np.linalg.svd((split / (two_norm(split) or 1)).astype(complex), compute_uv=False)
            assert sizes[-1] <= rcond + min(12 * noise / (norm(W @ r) or 1), 0.5)
        case Status.MAX_ITERATIONS:
            assert result.iterations == options.get("maxiter", max(10 * len(b), 100))
        case Status.NOT_DEFINITE:
            values = np.linalg.eigvalsh((A / (a_norm or 1)).astype(complex))
            assert options["method"] in ("car", "cr", "cg")
            assert values[0] * values[-1] <= 1e3 * rcond or isinstance(options.get("M"), str)
        case Status.NOT_FINITE:
            smallest = a_norm * np.linalg.svd((A / (a_norm or 1)).astype(complex), compute_uv=False)[-1]
            assert norm(b) > 1e-3 * np.finfo(drawn.b.dtype).max * max(smallest - eps * a_norm, 0), (
                "x cannot overflow"
            )
        case other:
            assert other is Status.STAGNATED


def check_least_norm(drawn, result):
    """Where the rank is plain to see, x has no part in the null space."""
    eps = float(np.finfo(drawn.b.dtype).eps)
    A = drawn.A.astype(WIDE) - drawn.options.get("shift", 0.0) * np.eye(len(drawn.b))
    values, vectors = np.linalg.eigh((A / (two_norm(A) or 1)).astype(complex))
    null = abs(values) < 1e-2
    if null.any() and abs(values[null]).max() < eps and result.status is Status.LEAST_SQUARES:
        x = result.x.astype(WIDE)
        assert norm(vectors[:, null].conj().T @ x) * two_norm(A) <= eps**0.25 * (
            two_norm(A) * norm(x) + norm(drawn.b)
        )


@settings(
    max_examples=int(os.environ.get("MINARES_EXAMPLES", 400)),
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
@given(problems())
def test_every_status_keeps_its_promise(drawn):
    A = sp.csr_array(drawn.A) if drawn.sparse else drawn.A
    inputs = [A.data if drawn.sparse else A, drawn.b, drawn.x0, drawn.options.get("M")]
    inputs = [array for array in inputs if isinstance(array, np.ndarray)]
    copies = [array.copy() for array in inputs]

    result = Stack(drawn.engine).solve(A, drawn.b, drawn.x0, **drawn.options)

    event(result.status.name)
    assert np.isfinite(result.x).all()
    assert result.x.dtype == drawn.b.dtype
    for array, copy in zip(inputs, copies, strict=True):
        assert_array_equal(array, copy)
    check_promise(drawn, result)
    if result.min_norm:
        check_least_norm(drawn, result)
