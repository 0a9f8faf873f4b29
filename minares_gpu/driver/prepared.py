"""The prepared solver: one A with its options, checked and set up once for any number of b."""

from __future__ import annotations

import threading
import time
from collections.abc import Collection, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .. import engines
from ..core.deadline import Deadline
from ..core.libraries import Array, is_sparse, library_of, representable, untracked
from ..core.mpi import communicator_of
from ..core.options import LanczosOptions, Options, Settings, parse
from ..core.space import Space, space_of
from ..methods import LANCZOS_METHODS, METHODS
from ..methods.spectrum import SpectralEstimates
from ..nullspace.basis import projected
from ..nullspace.context import SolveContext
from ..nullspace.given import initial_nullspace
from ..operators.arrays import as_array, as_columns, conform, numpy_dtype
from ..operators.distributed import operator_on
from ..operators.fingerprint import fingerprint
from ..operators.matrix import check_matrix
from ..operators.operator import (
    WiderOutput,
    declared_dtype,
    is_hierarchy,
    is_matrix,
    normalise,
    require_square,
    stand_in,
)
from ..operators.symmetry import NotHermitian
from ..preconditioners.auto import chain_for
from ..preconditioners.table import finds_nullspace
from ..result import Result
from .reformulated import Reformulation
from .solve import solve_column

_SAME_ON_ALL_RANKS = (
    "rtol",
    "atol",
    "ar_rtol",
    "ar_atol",
    "rcond",
    "shift",
    "maxiter",
    "min_norm",
    "check",
    "xtol",
    "block",
)


def parse_options(caller: str, options: Mapping[str, Any], allowed: Collection[str]) -> Settings:
    settings = parse(caller, options, allowed)
    return (
        replace(settings, m_finds_nullspace=finds_nullspace(settings.M))
        if isinstance(settings.M, str)
        else settings
    )


def working_dtype(A: Any, settings: Settings, *vectors: Array) -> np.dtype[Any]:
    """The promotion of A's and b's dtypes, made complex if any other input is."""
    b, *others = vectors
    dtype = np.promote_types(numpy_dtype("b", b), declared_dtype("A", A) or np.float32)
    extra = [numpy_dtype("x0", other) for other in others]
    if (M := settings.M) is not None and not isinstance(M, str):
        extra.append(declared_dtype("M", normalise("M", M.levels[0].A if is_hierarchy(M) else M)) or dtype)
    if settings.gives_nullspace:
        given = settings.nullspace
        extra.append(numpy_dtype("nullspace", given if is_sparse(given) else as_array("nullspace", given)))
    dtype = np.promote_types(dtype, np.complex64) if any(other.kind == "c" for other in extra) else dtype
    return representable(dtype, library_of(b))


def set_up(operand: Any, settings: Settings, space: Space, started: float | None = None) -> SolveContext:
    """Check A and the null vectors, build M, and make the engine. No kernel runs before the checks pass.

    The time limit applies if the time at which a solve `started` is given.
    """
    given = operator_on("A", operand, space)
    given.shift, compiled = settings.shift, partial(engines.compiled, settings.engine, space, given)
    try:
        matrix, summary = check_matrix(operand, given, settings, space, compiled)
        nullspace, complete = initial_nullspace(matrix, summary, settings, compiled)
        del summary
        chain = chain_for(
            matrix, settings, partial(projected, nullspace), Deadline(space.comm, settings, started)
        )
    except WiderOutput as found:
        if space.comm.distributed or is_matrix(operand):
            raise
        context = set_up(operand, settings, replace(space, dtype=found.dtype), started)
        context.engine.A.products += 1
        return context
    M, name = chain.current.M, settings.engine if space.total else "array"
    engine = engines.create(name, space, matrix.scaled, M, low_memory=settings.block == 1)
    spectrum = SpectralEstimates(matrix.norm, chain.current.split_norm, M is not None)
    inexact = matrix.null_eps > space.eps or nullspace.defect > 0
    return SolveContext(matrix, chain, engine, spectrum, nullspace.on(engine), complete, inexact)


def _right_hand_sides(b: Any, x0: Any) -> dict[str, Array]:
    b = as_columns("b", b)
    if isinstance(x0, str) and x0 != "Mb":
        raise ValueError(f'x0 must be an array or "Mb", but is {x0!r}.')
    if x0 is None or isinstance(x0, str):
        return {"b": b}
    if (x0 := as_columns("x0", x0)).shape[1:] != b.shape[1:]:
        raise ValueError(f"x0 must have b's shape, {tuple(b.shape)}, but has shape {tuple(x0.shape)}.")
    return {"b": b, "x0": x0}


def _preconditioned(context: SolveContext, b: Array) -> Array:
    """M b, which SciPy's solvers know as x0="Mb"."""
    space, M = context.space, context.chain.current.M
    if M is None or 0 in b.shape:
        return b
    if b.ndim == 2:
        return space.xp.stack([_preconditioned(context, b[:, j]) for j in range(b.shape[1])], axis=1)
    return space.scaled(M.scale * M(space.cast(b)), context.chain.current.exponent)


class PreparedSolver:
    """The set-up waits for the first b, whose dtype it needs, or for `prepare`. Threads take turns."""

    def __init__(self, A: Any, method: str, options: Mapping[str, Any], **internal: Any) -> None:
        """`internal` are fields of `Settings` that are no options."""
        self.method, self.comm, self._lock = method, communicator_of(options.get("comm")), threading.RLock()
        self.context: SolveContext | None = None
        self._hermitian: tuple[Reformulation, PreparedSolver] | None = None  # in place of a context
        self._kind: tuple[Any, ...] = ()  # of the vectors for which that was set up
        self._is_reused, self._fingerprint = False, None
        with self.comm.sharing_errors(), untracked():
            if method not in METHODS:
                raise ValueError(f"method must be one of {', '.join(map(repr, METHODS))}, but is {method!r}.")
            allowed = LanczosOptions if method in LANCZOS_METHODS else Options
            settings = parse_options(method, options, tuple(allowed.__annotations__))
            self.settings = replace(settings, **internal)
            self.A = self._operand = normalise("A", A)
            if not self.comm.distributed:
                require_square("A", self.A)
        if self.comm.distributed:
            self.comm.require_same(
                method=method,
                **{name: getattr(settings, name) for name in _SAME_ON_ALL_RANKS},
                M="none" if settings.M is None else settings.M if isinstance(settings.M, str) else "given",
                nullspace="given" if settings.gives_nullspace else str(settings.nullspace).lower(),
            )

    def prepare(self) -> None:
        """A matrix tells what its vectors will be like, so its faults can be raised before there is a b."""
        self._is_reused = True
        if is_matrix(A := self._operand) and not self.comm.distributed:
            like = stand_in("A", A, A.shape[0])
            space = space_of(like, working_dtype(A, self.settings, like), self.comm)
            del like
            with space.activate(), np.errstate(all="ignore"):
                self._set_up_for(space)

    @property
    def is_hermitian(self) -> bool:
        """Whether A itself is, as far as the last set-up has shown."""
        return self._hermitian is None

    def _set_up_for(self, space: Space, started: float | None = None) -> None:
        """Unless the last set-up was for such vectors, and A has not been changed in place since."""
        kind = space.library, space.size, space.dtype, str(space.device)
        now = fingerprint(self._operand) if self._is_reused else None
        if all(self.comm.allgather((kind, now) == (self._kind, self._fingerprint))):
            return
        self.context, self._hermitian, self._kind = None, None, ()  # frees the old workspace first
        try:
            self.context = set_up(self._operand, self.settings, space, started)
        except NotHermitian as error:
            may = self.settings.reformulates and error.name == "A"
            if not (may and (form := Reformulation.of(self._operand, self.settings, space, self.method))):
                raise
            solver = PreparedSolver(form.form.matrix, self.method, {}, **vars(form.settings))
            if started is None:
                solver.prepare()
                solver._is_reused, solver._fingerprint = False, None  # nobody else holds its matrix
            self._hermitian = form, solver
        self._kind, self._fingerprint = kind, now

    def solve(
        self, b: Any, x0: Any = None, method: str | None = None, settings: Settings | None = None
    ) -> Result:
        """Other `settings` than those of the set-up may differ in tolerances and observers."""
        method, settings = method or self.method, settings or self.settings
        started, comm = time.perf_counter(), self.comm
        with self._lock, np.errstate(all="ignore"):
            comm.reset()
            with comm.sharing_errors():
                vectors = _right_hand_sides(b, x0)
                dtype = working_dtype(self._operand, self.settings, *vectors.values())
            columns = tuple(vectors["b"].shape[1:]) or (1,)
            comm.require_same(
                dtype=dtype.name,
                x0="none" if x0 is None else x0 if isinstance(x0, str) else "given",
                **{"The number of b's columns": columns[0]},
            )
            space = space_of(vectors["b"], dtype, comm)
            with space.activate():
                with comm.sharing_errors():
                    vectors = {name: conform(name, vector, space) for name, vector in vectors.items()}
                earlier, products = self.context, self.context.engine.A.products if self.context else 0
                self._set_up_for(space, started)
                if self._hermitian:
                    form, solver = self._hermitian
                    solve = partial(solver.solve, method=method)
                    return form.solve(solve, settings, vectors["b"], vectors.get("x0", x0))
                kept = self.context
                assert kept is not None
                if isinstance(x0, str):
                    vectors["x0"] = _preconditioned(kept, vectors["b"])
                with kept.engine.running(*columns):
                    if vectors["b"].ndim == 1:
                        context, cast = kept.fork(kept.engine), map(kept.space.cast, vectors.values())
                        result = solve_column(context, method, settings, started, *cast)
                    else:
                        from .columns import ManyColumns

                        many = ManyColumns(kept, method, settings, started)
                        context, result = many.context, many.solve(**vectors)
                matvecs = kept.engine.A.products - (products if kept is earlier else 0)
                self._remember(kept, context, matvecs)
                return replace(result, matvecs=matvecs)

    def _remember(self, kept: SolveContext, used: SolveContext, matvecs: int) -> None:
        """Keep a complete null space, so that its search is not repeated."""
        if self.settings.engine == "auto":
            engines.note_products(kept.engine, matvecs)
        if kept.chain.out_of_time:
            self.context, self._kind = None, ()
        elif used.complete and (not kept.complete or (used.spectrum.probed and not kept.spectrum.probed)):
            self.context = used.fork(kept.engine)
