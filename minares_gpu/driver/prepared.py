"""The prepared solver: one A with its options, checked and set up once for any number of b."""

from __future__ import annotations

import copy
import time
from collections.abc import Collection, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .. import engines
from ..core.jit import compile_budget
from ..core.kept import Kept, shared_store
from ..core.libraries import Array, is_sparse, library_of, representable, untracked
from ..core.locks import Lock
from ..core.mpi import communicator_of
from ..core.options import LanczosOptions, Options, Settings, parse, real
from ..core.space import Space, space_of
from ..engines.batch import ColumnBatch
from ..methods import LANCZOS_METHODS, METHODS
from ..nullspace.context import SolveContext
from ..operators.arrays import as_array, as_columns, conform, numpy_dtype
from ..operators.fingerprint import Fingerprint, fingerprint
from ..operators.operator import (
    declared_dtype,
    is_hierarchy,
    is_matrix,
    normalise,
    require_square,
    stand_in,
)
from ..operators.symmetry import NotHermitian
from ..preconditioners.costs import Demand
from ..preconditioners.table import finds_nullspace
from ..result import Result
from .batches import solve_columns
from .recycling import Recycler
from .reformulated import Reformulation
from .set_up import Prepared, Witness, expected_work, set_up
from .solve import Driver
from .status import Evidence

BRIEF = 1e6
_SAME_ON_ALL_RANKS = "rtol atol ar_rtol ar_atol rcond shift maxiter min_norm check xtol block".split()  # noqa: SIM905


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
    space, M = context.space, context.preconditioner.M
    if M is None or 0 in b.shape:
        return 0 * b if context.is_direct else b  # A factorisation needs no guess.
    if b.ndim == 2:
        return space.xp.stack([_preconditioned(context, b[:, j]) for j in range(b.shape[1])], axis=1)
    return space.scaled(M.scale * M(space.cast(b)), context.preconditioner.exponent)


class PreparedSolver:
    """The set-up waits for the first b, whose dtype it needs, or for `prepare`. Threads take turns."""

    def __init__(self, A: Any, method: str, options: Mapping[str, Any], **internal: Any) -> None:
        """`internal` are fields of `Settings` that are no options."""
        self.method, self.comm, self._lock = method, communicator_of(options.get("comm")), Lock()
        self.state: Prepared | None = None
        self._hermitian: tuple[Reformulation, PreparedSolver] | None = None  # This stands in for `state`.
        self._kind: tuple[Any, ...] = ()  # The set-up was made for vectors of this kind.
        self._is_reused, self._is_constant, self._is_shared, self._served = False, False, False, 0
        self._fingerprint = Fingerprint()
        with self.comm.sharing_errors(), untracked():
            if method not in METHODS:
                raise ValueError(f"method must be one of {', '.join(map(repr, METHODS))}, but is {method!r}.")
            allowed = LanczosOptions if method in LANCZOS_METHODS else Options
            settings = parse_options(method, options, tuple(allowed.__annotations__))
            self.settings = replace(settings, **internal)
            self._recycler, self._has_served = Recycler(self.settings.recycle), False
            self.A = self._operand = normalise("A", A)
            if not self.comm.distributed:
                require_square("A", self.A)
        if self.comm.distributed:
            self.comm.require_same(
                method=method,
                **{name: getattr(settings, name) for name in _SAME_ON_ALL_RANKS},
                M="none" if settings.M is None else settings.M if isinstance(settings.M, str) else "given",
                near_nullspace=settings.near_nullspace is not None,
                nullspace="given" if settings.gives_nullspace else str(settings.nullspace).lower(),
            )

    def will_serve(self, solves: int) -> None:
        """Expect so many solves, between which nobody changes A."""
        self._is_reused, self._is_constant, self._served = True, True, solves

    def prepare(self) -> None:
        """A matrix tells what its vectors will be like, so its faults can be raised before there is a b."""
        self._is_reused = True
        if is_matrix(self._operand) and not self.comm.distributed:
            self._set_up_now()

    def _set_up_now(self) -> None:
        like = stand_in("A", self._operand, self._operand.shape[0])
        space = space_of(like, working_dtype(self._operand, self.settings, like), self.comm)
        del like
        if self._kind[:2] == (space.library, space.size) and self._kind[3] == str(space.device):
            space = replace(space, dtype=np.promote_types(space.dtype, self._kind[2]))  # The last b had it.
        with space.activate(), np.errstate(all="ignore"):
            self._set_up_for(space)

    def update(self, A: Any, shift: Any = None) -> None:
        """Take a new A, and keep what is still valid. If A is refused, all is as it was."""
        with self._lock, untracked():
            before = dict(vars(self))
            try:
                self.comm.reset()
                with self.comm.sharing_errors():
                    self._take(A, shift)
                self.comm.require_same(shift=self.settings.shift)
                self._fingerprint = self._fingerprint._replace(values=object())
                if all(self.comm.allgather(is_matrix(self._operand))):
                    self._set_up_now()
                elif self.state:
                    with (space := self.state.context.space).activate(), np.errstate(all="ignore"):
                        self._set_up_for(space)
            except BaseException:
                vars(self).update(before)
                raise

    def _take(self, A: Any, shift: Any) -> None:
        old, new = getattr(self.A, "shape", None), getattr(A := normalise("A", A), "shape", None)
        if old and new and tuple(old) != tuple(new):
            raise ValueError(
                f"A must keep its shape, {tuple(old)}, but has shape {tuple(new)}. Make a new solver."
            )
        self.A = self._operand = A
        if shift is not None:
            self.settings = replace(self.settings, shift=real("shift", shift))

    @property
    def context(self) -> SolveContext:
        assert self.state is not None
        return self.state.context

    @property
    def is_hermitian(self) -> bool:
        """Whether A itself is, as far as the last set-up has shown."""
        return self._hermitian is None

    def _sharing_key(self, kind: tuple[Any, ...]) -> Any:
        """Return the key under which this set-up is cached, or None if it must not be shared."""
        settings = self.settings
        if not (settings.shares_set_up and settings.m_finds_nullspace) or self.comm.distributed:
            return None
        pattern = fingerprint(self._operand).pattern
        return pattern and (kind, pattern, settings.M, settings.rcond, settings.near_nullspace is None)

    def _set_up_for(self, space: Space, started: float | None = None, columns: int = 1) -> None:
        """Set up for these vectors. Do nothing if the last set-up had their kind, and A is unchanged."""
        kind = space.library, space.size, space.dtype, str(space.device)
        now = fingerprint(self._operand) if self._is_reused and not self._is_constant else Fingerprint()
        if all(self.comm.allgather((kind, now) == (self._kind, self._fingerprint))):
            return
        is_alike = all(self.comm.allgather((kind, now.pattern) == (self._kind, self._fingerprint.pattern)))
        inner, key = self._hermitian if is_alike else None, self._sharing_key(kind)
        kept = (
            self.state.setup.kept if is_alike and self.state else shared_store(repr(key)) if key else Kept()
        )
        self.state, self._hermitian, self._kind = None, None, ()  # This frees the old workspace first.
        self._is_shared, self._has_served = bool(key), False
        try:
            self._keep(set_up(self._operand, self.settings, space, started, kept, columns))
        except NotHermitian as error:
            may = self.settings.reformulates and error.name == "A"
            if not (may and (form := Reformulation.of(self._operand, self.settings, space, self.method))):
                raise
            if inner and type(inner[0].form) is type(form.form):
                (solver := copy.copy(inner[1])).settings = form.settings
                solver.update(form.form.matrix)
            else:
                solver = PreparedSolver(form.form.matrix, self.method, {}, **vars(form.settings))
                solver._is_reused = self._is_reused
                if started is None:
                    solver.prepare()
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
                earlier, products = self.state, self.context.engine.A.products if self.state else 0
                self._set_up_for(space, started, *columns)
                if self._hermitian:
                    form, solver = self._hermitian
                    solve = partial(solver.solve, method=method)
                    return form.solve(solve, settings, vectors["b"], vectors.get("x0", x0))
                if isinstance(x0, str):
                    vectors["x0"] = _preconditioned(self.context, vectors["b"])
                return self._run(method, settings, started, vectors, products if self.state is earlier else 0)

    def _run(
        self, method: str, settings: Settings, started: float, vectors: dict[str, Array], products: int
    ) -> Result:
        """Solve with the current set-up. Its engine has made so many `products` for earlier calls."""
        state = self.state
        assert state is not None
        engine, space, columns = state.context.engine, state.context.space, (*vectors["b"].shape, 1)[1]
        state.facts.demand = Demand(max(columns, 1), self._served)
        budget = engines.compile_budget_for(
            settings.engine, space, engine.A, expected_work(settings, columns)
        )
        is_kept = self._is_reused or self._is_shared
        settings = replace(
            settings, keeps_witness=is_kept, learns_nullity=bool(settings.recycle) and self._has_served
        )
        # An interrupt may come while the engine changes its M, so the set-up is valid again only at the end.
        kind, self._kind = self._kind, ()
        # A few products with a small matrix do not repay the start of the engine's threads.
        is_brief = state.context.is_direct and state.facts.size.entries * columns < BRIEF
        with compile_budget(budget), engine.running(0 if is_brief else columns):
            is_recycled = self._may_recycle(settings) and "x0" not in vectors
            if is_recycled and (guess := self._recycler.guess(state.context, vectors["b"])) is not None:
                vectors = vectors | {"x0": guess}
            if vectors["b"].ndim == 2:
                driver = Driver(state, ColumnBatch(engine), settings, started)
                result = solve_columns(driver, method, settings, **vectors, is_ours=is_recycled)
            else:
                # The probe runs beside b wherever two columns cost much less than twice one.
                is_shared = settings.checks_estimate and not state.context.is_direct and engine.shares_two()
                driver = Driver(state, ColumnBatch(engine) if is_shared else engine, settings, started)
                column = driver.column(
                    method, settings, *map(space.cast, vectors.values()), is_ours=is_recycled
                )
                (result,) = driver.solve(method, [column])
            used = driver.context.for_call(engine)
            if driver.witness is not None and used.preconditioner.traits.tolerates_drift:
                state.setup.kept["witness"] = Witness.of(used, driver.witness)
            for one in (result.columns or [result])[-settings.recycle :] if settings.recycle else ():
                if one.converged and not used.is_direct:
                    self._recycler.remember(used, one.x)
        matvecs, self._served, self._has_served = engine.A.products - products, self._served + columns, True
        work = matvecs * used.preconditioner.traits.weight
        engines.note_work(space, engine.A, max(work, expected_work(self.settings, columns)))
        if (choice := driver.ledger.choice).out_of_time:
            self.state = None
        else:
            # A complete null space is kept, so that its search is not repeated. Some of a
            # larger one is no use.
            if not used.deflation.complete:
                is_own = used.preconditioner is state.context.preconditioner
                used = replace(used, deflation=state.context.deflation if is_own else state.exact.on(engine))
            choice = choice._replace(attempts=(), seconds=0.0)
            self._keep(
                state._replace(
                    context=used, choice=choice, evidence=Evidence(is_singular=driver.evidence.is_singular)
                )
            )
            self._kind = kind
        return replace(result, matvecs=matvecs, attempts=driver.attempts(result.status))

    def _may_recycle(self, settings: Settings) -> bool:
        """Earlier solutions may hold null vectors. They can be used only if those will be taken out again."""
        context = self.context
        is_known = context.deflation.complete or settings.gives_nullspace or settings.assume
        is_searched = settings.finds_nullspace and context.engine.M is not None
        return bool(
            settings.recycle and not context.is_direct and settings.min_norm and (is_known or is_searched)
        )

    def _keep(self, state: Prepared) -> None:
        is_wanted = self._is_reused or self._is_shared
        self.state = state.keep(with_null_vectors=self._is_reused) if is_wanted else state
