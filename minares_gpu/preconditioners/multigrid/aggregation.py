"""The hierarchy of M="amg": pairs of pairs of rows, with constant interpolation (Notay)."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...engines.plan import Plan
from ...loops import HostArray
from ...ordering import local_order
from ...space import Space
from ..host import HostRows, Unsuitable
from . import graph_loops as loops
from . import slices
from .cycle import DAMPING, Level, plan
from .graph import NONE, Graph, Weighed

COARSEST = 200  # rows that are inverted
WORST, PER_LINK = 3.0, 0.7  # the poorest pair to accept: in a grid, and for each link of a mean row
RELAX = 1.3  # by which that rises with each further pass, because a poor pair is better than no progress
PASSES = 8
ENOUGH, TWICE = 2.6, 2.5  # by which the work must fall: to end a level, and to visit the next one twice
FEWER = 6.0  # by which the rows must fall to end a level, where merging them merges few links
STUCK = 0.95  # a level that keeps this share of its rows is the last, and is only smoothed
SURE, POSSIBLE = 1.5, 1.55  # mean pull over diagonal: quadratic elements reach 1.45; plates, 1.6
ROW_WORK = 3  # a row's own work, in links
GATHER = 20_000  # rows from which every rank takes the whole graph: messages would cost more than they save
NEAR = 2**15  # rows between the ends of a link, beyond which they do not share a cache
OUTSIDE = 'M="amg" is for matrices like a Laplacian, but {}. Use M="auto", "ldl", "equilibrate" or "jacobi".'


class _Coarsened(NamedTuple):
    group: HostArray
    graph: Graph
    visits: int


def _totals(graph: Graph) -> tuple[float, float]:
    """Over all ranks: the rows, and the work of a product."""
    rows, links = graph.ghosts.team.sum([graph.rows, int(graph.lengths().sum())])
    return rows, links + ROW_WORK * rows


def _coarsen(graph: Graph, weighed: Weighed) -> _Coarsened:
    """Pair rows, then pairs and so on, until the work has fallen enough."""
    (rows, work), coarse, sizes = _totals(graph), graph, weighed.sizes
    worst = max(WORST, PER_LINK * (work / rows - ROW_WORK))
    group = step = weighed.group
    for passes in range(1, PASSES + 1):
        count = loops.pair_up(*coarse[:4], sizes, worst, step, merged_sizes := np.empty(coarse.rows))
        coarse, sizes = coarse.merged(step, count), merged_sizes[:count]
        group = step if passes == 1 else np.append(step, np.int32(loops.LEFT_OUT)).take(group)
        new_rows, new_work = _totals(coarse)
        if new_work <= work / ENOUGH or new_rows <= max(rows / FEWER, COARSEST / 2):
            break
        if passes >= 2 and graph.ghosts.team.distributed and new_rows > rows / 2:
            break  # the good partners are on other ranks, and the graph is about to be gathered
        worst *= RELAX if passes >= 2 else 1
        step = np.full(count, loops.FREE, np.int32)
    return _Coarsened(group, coarse, 2 if new_work <= work / TWICE else 1)


def _local_order(rows: HostRows) -> tuple[HostArray, HostArray]:
    """A breadth-first order and its inverse, if the rows arrive in none."""
    csr, size = rows.csr, rows.csr.shape[0]
    sample = np.arange(0, csr.nnz, max(csr.nnz // 256, 1))
    distances = abs(
        csr.indices[sample] - np.searchsorted(csr.indptr, sample.astype(csr.indptr.dtype), "right")
    )
    if (
        rows.ghosts.team.distributed
        or np.count_nonzero(distances > min(NEAR, size / 8) + 16) <= sample.size / 3
    ):
        return NONE, NONE
    order, place = local_order(csr)
    return order, place


def _inverse(graph: Graph, space: Space) -> Level:
    inverse = np.zeros((graph.rows,) * 2)
    if not loops.invert(graph.tocsr().toarray().astype(np.float64), graph.mass.copy(), inverse):
        raise Unsuitable(OUTSIDE.format("this one is indefinite"))
    return Level(
        slices.of_matrix(inverse, space.real_dtype), np.zeros(graph.rows, np.float32), is_inverse=True
    )


def _laid_out(graph: Graph, order: HostArray, place: HostArray, weights: HostArray) -> Level:
    def in_order(values: HostArray) -> HostArray:
        return (values.take(order) if order.size else values).astype(np.float32, copy=False)

    A = slices.sliced(graph.width, *graph[:4], order, place, in_order(graph.mass))
    return Level(
        A, in_order(weights), refresh=graph.ghosts.refresh if graph.ghosts.team.distributed else None
    )


def _finest(rows: HostRows) -> tuple[Graph, HostArray]:
    """The graph, with the sign that makes it positive, and the order of its rows."""
    if rows.csr.dtype.kind == "c":
        raise Unsuitable(OUTSIDE.format("this one is complex"))
    team, sample = rows.ghosts.team, np.arange(0, rows.csr.shape[0], rows.csr.shape[0] // 64 + 1)
    signs = np.sign(rows.csr[sample, sample]).sum() if sample.size else 0.0
    scale = math.copysign(rows.scale, team.sum([float(signs)])[0] or -rows.shift or 1.0)
    order, place = _local_order(rows)
    # A shift into the spectrum is turned round, as is usual for Helmholtz's equation.
    for shift in (rows.shift, -rows.shift)[: 1 + (scale * rows.shift > 0)]:
        graph = Graph.of(rows.csr, rows.ghosts, scale, shift, rows.eps, order, place)
        if not shift or not any(team.gather(bool((graph.mass < 0).any()))):
            break
    return graph, order


def _require_class(weighed: Weighed, rows: int, strict: bool) -> None:
    if weighed.faulty or weighed.negative:
        raise Unsuitable(OUTSIDE.format("this one has zeros or both signs on its diagonal"))
    if weighed.pulls > (SURE if strict else POSSIBLE) * rows:
        raise Unsuitable(OUTSIDE.format("the entries off this one's diagonal far outweigh it"))


def aggregation(rows: HostRows, space: Space, strict: bool, report: Callable[[float], None]) -> Plan:
    """If `strict`, a doubtful matrix is refused. `report` is told the share of the set-up that is done."""
    graph, entry = _finest(rows)
    order = (
        slices.tidy_order(graph.lengths(), 0.1 if entry.size else 0.5)
        if not graph.ghosts.team.distributed
        else NONE
    )
    entry = entry[order] if entry.size and order.size else entry if entry.size else order
    levels: list[Level] = []
    place, assemble = slices.inverse_of(order, graph.width), None
    while not levels or graph.rows > COARSEST or graph.ghosts.team.distributed:
        report(1 - 0.5 ** len(levels))
        weighed, team = graph.weigh(DAMPING), graph.ghosts.team
        if not levels:
            _require_class(weighed, graph.ghosts.total, strict)
            weighed.smoother[weighed.smoother == 0] = 1.0  # M must be positive on empty rows too
        elif weighed.negative:
            raise Unsuitable(OUTSIDE.format("this one is indefinite"))
        level = _laid_out(graph, order, place, weighed.smoother)._replace(assemble=assemble)
        group, coarse, visits = _coarsen(graph, weighed)
        if not team.distributed and coarse.rows > STUCK * graph.rows:
            return plan([*levels, level], entry, space.is_complex)

        assemble = None
        if team.distributed and not GATHER < coarse.ghosts.total <= graph.ghosts.total / 2:
            group = np.where(group < 0, group, group + np.int32(coarse.ghosts.first))
            coarse, assemble = coarse.gathered(), graph.ghosts.add_up
        sorts = coarse.rows > COARSEST and not coarse.ghosts.team.distributed
        coarse_order = slices.tidy_order(coarse.lengths(), 0.1) if sorts else NONE
        coarse_place = slices.inverse_of(coarse_order, coarse.width)

        bounds, members, _ = graph.members(group, coarse.rows)
        R = slices.sliced(graph.rows, bounds[:-1], bounds[1:], members, None, coarse_order, place)
        picks = group[order] if order.size else group
        if coarse_place.size:
            picks = np.append(coarse_place.view(np.int32), np.int32(-1))[picks]
        levels.append(level._replace(P=slices.selection(coarse.rows, picks), R=R, visits=visits))
        graph, order, place = coarse, coarse_order, coarse_place
    return plan([*levels, _inverse(graph, space)._replace(assemble=assemble)], entry, space.is_complex)
