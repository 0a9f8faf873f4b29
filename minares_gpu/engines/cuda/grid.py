"""The shape of an engine's launches, the slots in which they leave partial sums, and recorded launches."""

from __future__ import annotations

import itertools
import struct
from collections.abc import Callable, Sequence
from typing import Any

import cupy
import numpy as np

from ...core.space import Space
from ..base import Call, Engine, IterationGraph
from ..scalars import Dot, Scalar, value_of
from .kernels import COLUMNS, RESIDENT_BLOCKS, THREADS, kernel
from .launches import Launch, LaunchSequence, submit

SLOTS = 64  # Each column has this many slots, which is enough for the dots of the longest graph.
MAX_BLOCKS = 1024  # Each block adds up the partial sums of all blocks, so their number must stay small.

_TOTALS = struct.Struct("QQ")
_serials = itertools.count()


class _Slots:
    def __init__(self, count: int, blocks: int) -> None:
        self._memory, self._blocks = cupy.empty((count, blocks), np.float64), blocks
        self.count, self.address = count, self._memory.data.ptr
        self.dots: list[Dot] = []

    def claim(self, count: int) -> list[Dot]:
        first, blocks = len(self.dots), self._blocks
        self.dots += [Dot(self.address + 8 * blocks * slot, blocks) for slot in range(first, first + count)]
        return self.dots[first:]


class _GraphRecording:
    """This holds a graph's launches, which read their numbers from pinned memory and write their totals
    there.
    """

    def __init__(self, inputs: int, blocks: int) -> None:
        self.slots, self.serial = _Slots(SLOTS, blocks), next(_serials)
        self.pinned = cupy.cuda.alloc_pinned_memory(8 * (SLOTS + inputs))
        self.numbers = np.frombuffer(self.pinned, np.float64, SLOTS + inputs)
        self.inputs = [Dot(self.pinned.ptr + 8 * (SLOTS + j)) for j in range(inputs)]
        self.launches: list[Launch] = []
        # The key is the set of recordings that were executed together.
        self.sequences: dict[tuple[int, ...], LaunchSequence] = {}
        self.places: Any = None  # These are the places of the graph's dots among the numbers.


class LaunchGrid:
    def __init__(self, space: Space, threads_wanted: int) -> None:
        self.dtype, self.size = space.dtype, space.size * (2 if space.is_complex else 1)
        resident = RESIDENT_BLOCKS * space.device.attributes["MultiProcessorCount"]
        self.blocks = max(1, min(-(-threads_wanted // THREADS), resident, MAX_BLOCKS))
        self._slots = self._eager = _Slots(COLUMNS * SLOTS, self.blocks)
        self._totals = cupy.empty(self._slots.count, np.float64)
        self._finish = kernel("finish_sums", self.dtype)
        self._size, self._blocks = (self.size,), (self.blocks,)
        # While launches are being collected, each column has a queue here.
        self._queues: list[list[Launch]] = []

    def launch(self, function: Any, own: bytes, common: tuple[Any, ...] | None = None) -> None:
        """Launch a kernel. By default, the vectors' size is the only argument that all columns share."""
        launch = Launch(function, self.blocks, own, common or self._size)
        if self._queues:
            self._queues[-1].append(launch)
        else:
            submit(launch)

    def claim(self, count: int) -> list[Dot]:
        """Reserve consecutive slots for the next launch."""
        if len(self._slots.dots) + count > self._slots.count:
            assert self._slots is self._eager, "a graph has too many dots"
            self.read(())
        return self._slots.claim(count)

    def _flush(self) -> None:
        if any(self._queues):
            LaunchSequence(self._queues)()
            self._queues = [[]]

    def _totalling(self, slots: _Slots, target: int) -> Launch:
        return Launch(self._finish, len(slots.dots), _TOTALS.pack(target, slots.address), self._blocks)

    def read(self, scalars: Sequence[Scalar]) -> list[float]:
        """Total every slot in use, in one launch and one transfer, and free them."""
        self._flush()
        if dots := self._slots.dots:
            submit(self._totalling(self._slots, self._totals.data.ptr))
            for dot, total in zip(dots, self._totals[: len(dots)].get().tolist(), strict=True):
                dot.address, dot.total = 0, total
            self._slots.dots = []
        return [value_of(scalar) for scalar in scalars]

    def merged(self, method: Callable[..., Any], calls: Sequence[Call]) -> list[Any]:
        """See `FusedEngine.merged`."""
        results = []
        try:
            for call in calls:
                self._queues.append([])
                results.append(method(*call))
            self._flush()
        finally:
            self._queues = []
        return results

    def _record(self, engine: Engine, graph: IterationGraph, inputs: int) -> _GraphRecording:
        recording = _GraphRecording(inputs, self.blocks)
        self._slots, self._queues = recording.slots, [recording.launches]
        try:
            dots = graph.steps(engine, *recording.inputs)
        finally:
            self._slots, self._queues = self._eager, []
        places = {dot: k for k, dot in enumerate(recording.slots.dots)}
        places |= {dot: SLOTS + k for k, dot in enumerate(recording.inputs)}
        recording.places = np.array([places[dot] for dot in dots])
        recording.launches.append(self._totalling(recording.slots, recording.pinned.ptr))
        return recording

    def execute(self, engine: Engine, calls: Sequence[Call]) -> list[Sequence[float]]:
        """Run the graphs with one submission and one wait, whatever their length and their number."""
        for graph, numbers in calls:
            if graph.recording is None:
                graph.recording = self._record(engine, graph, len(numbers))
            else:
                engine.A.products += graph.products
            graph.recording.numbers[SLOTS:] = numbers
        recordings = [graph.recording for graph, _ in calls]
        key, sequences = tuple([recording.serial for recording in recordings]), recordings[0].sequences
        if key not in sequences:
            sequences[key] = LaunchSequence([recording.launches for recording in recordings])
        sequences[key]()
        cupy.cuda.get_current_stream().synchronize()
        return [recording.numbers[recording.places].tolist() for recording in recordings]
