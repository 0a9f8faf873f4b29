"""Stands in for the CUDA driver and runtime.

CuPy's compiled modules call both through tables of C function pointers, which they copy when they are
imported. `Machine` puts its own functions in those tables first.
"""

import ctypes
import os
import sys
import time
import traceback
from collections import Counter
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple
from unittest import mock

from . import compiler

DEVICES = 2
# By cudaDeviceAttr: threads per block, warp size, multiprocessors, and compute capability 8.0.
ATTRIBUTES = {1: 1024, 10: 32, 16: 1, 75: 8, 76: 0}
FAULTS = {
    1: "a bad grid or block",
    2: "a barrier that not all threads reach",
    3: "a write out of bounds",
    4: "a misaligned access",
}
TO_DEVICE, TO_HOST = 1, 2

_C_TYPES = {
    "unsigned int": ctypes.c_uint,
    "size_t": ctypes.c_size_t,
    "intptr_t": ctypes.c_ssize_t,
    "PyObject *": ctypes.py_object,
}
_capsule_name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", ctypes.pythonapi))
_new_capsule = ctypes.PYFUNCTYPE(ctypes.py_object, ctypes.c_void_p, ctypes.c_char_p, ctypes.c_void_p)(
    ("PyCapsule_New", ctypes.pythonapi)
)


class Launch(NamedTuple):
    kernel: str
    device: int
    stream: int
    work: int  # This is the most turns of loops that one thread took.
    is_reduction: bool  # It is one of CuPy's, such as a sum.


def _ignore(*arguments):
    return None


def _fill(target, byte, size, stream=None):
    ctypes.memset(target, byte, size)


class Machine:
    """Two GPUs, and a record of what is asked of them."""

    def __init__(self):
        self.backwards = False  # the order in which blocks and threads run
        self.optimises = False  # CuPy's own kernels, which then take longer to build and less long to run
        self.nvrtc_seconds = (
            None  # If it is a number, NVRTC compiles CuPy's kernels too, and its time is added.
        )
        self.faults = []  # no exception can cross the C boundary, so tests look here
        self._recorded, self._replayed = None, None  # the bytes of each download
        self._captures, self._graphs = {}, [None]
        self._live, self._live_bytes = {}, 0
        self.clear()
        self._hardware = compiler.build_device()
        self._device = ctypes.c_int.in_dll(self._hardware, "current_device")
        self._most_turns = ctypes.c_size_t.in_dll(self._hardware, "most_turns")
        self._sources, self._kernels = [None], [None]  # a handle is an index, and never 0
        os.environ["CUPY_ACCELERATORS"] = ""  # CUB comes only as GPU binaries
        os.environ["CUPY_CACHE_DIR"] = str(compiler.CACHE / "nvrtc")

        from cupy_backends.cuda.api import driver, runtime

        for module, functions in ((runtime, self._runtime(runtime)), (driver, self._driver())):
            for name, function in functions.items():
                self._replace(module, name, function)

    def clear(self):
        self.launches, self.downloads, self.counts = [], [], Counter()
        self.peak_bytes = self._live_bytes  # of device memory

    def sources(self):
        """Of every module that has been loaded."""
        return [source for source, _, _ in filter(None, self._sources)]

    @contextmanager
    def at_full_size(self):
        """It has the multiprocessors of the largest GPUs, so that a launch gets the threads it wants."""
        with mock.patch.dict(sys.modules["cupy"].cuda.Device().attributes, MultiProcessorCount=256):
            yield

    def most_work(self):
        """For each kernel, the most work of one thread.

        A GPU runs CuPy's reductions by CUB, so they are left out.
        """
        most = Counter()
        for launch in self.launches:
            most[launch.kernel] = max(most[launch.kernel], launch.work * (not launch.is_reduction))
        return +most

    @contextmanager
    def recording(self):
        """Gives a list, to which the bytes of each download are added."""
        self._recorded = []
        try:
            yield self._recorded
        finally:
            self._recorded = None

    @contextmanager
    def replaying(self, downloads):
        """The device does nothing, and each download gets its recorded bytes. That leaves the host's work."""
        self._replayed = downloads[::-1]
        try:
            yield
            assert not self._replayed, "the replay has made fewer downloads than the record"
        finally:
            self._replayed = None

    def on_device(self, function):
        """A function that works on the device's memory, and so does nothing in a replay."""
        return lambda *arguments: function(*arguments) if self._replayed is None else None

    def _replace(self, module, name, function):
        setattr(module, name, function)
        if name not in module.__pyx_capi__:
            return
        signature = _capsule_name(module.__pyx_capi__[name])
        result, _, parameters = signature.decode().rstrip(")").partition("(")
        parameters = parameters.partition("int __pyx_skip_dispatch")[0].split(", ")
        types = [
            ctypes.py_object if "__pyx_obj" in kind else _C_TYPES.get(kind.strip(), ctypes.c_int)
            for kind in (result, *parameters)
            if kind not in ("", "void")
        ]

        def guarded(*arguments):
            try:
                return function(*arguments)
            except Exception:
                self.faults.append(traceback.format_exc())
                return 0

        callback = (
            function
            if isinstance(function, ctypes._CFuncPtr)
            else ctypes.PYFUNCTYPE(*types)(function if function is _ignore else guarded)
        )
        ctypes.pythonapi.Py_IncRef(
            ctypes.py_object((callback, signature))
        )  # they must outlive the interpreter
        module.__pyx_capi__[name] = _new_capsule(ctypes.cast(callback, ctypes.c_void_p), signature, None)

    def _runtime(self, runtime):
        handles = iter(range(100, 2**62))
        hardware = self._hardware
        return {
            "getDeviceCount": lambda: DEVICES,
            "getDevice": hardware.get_device,
            "setDevice": lambda device: setattr(self._device, "value", device),
            "deviceGetAttribute": lambda attribute, device: ATTRIBUTES.get(attribute, 0),
            "getDeviceProperties": lambda device: {
                "name": b"Emulated GPU",
                "totalGlobalMem": 2**30,
                "warpSize": 32,
            },
            "malloc": self._allocate,
            "hostAlloc": lambda size, flags: hardware.allocate(size),
            "pointerGetMemoryType": lambda pointer: 0,
            "pointerGetAttributes": lambda pointer: runtime.PointerAttributes(0, 0, 0, 0),  # for CuPy 14.0
            "streamIsCapturing": lambda stream: int(stream in self._captures),
            "streamBeginCapture": self._begin_capture,
            "streamEndCapture": self._end_capture,
            "graphInstantiate": lambda graph: graph,
            "graphLaunch": self._launch_graph,
            **dict.fromkeys(["graphDestroy", "graphExecDestroy"], _ignore),
            "eventQuery": lambda event: 0,
            **dict.fromkeys(["free", "freeHost"], self._release),
            **dict.fromkeys(["memcpy", "memcpyAsync"], self._copy),
            **dict.fromkeys(["memset", "memsetAsync"], self.on_device(_fill)),
            **dict.fromkeys(
                ["streamSynchronize", "deviceSynchronize", "eventSynchronize"], self._synchronise
            ),
            **dict.fromkeys(["_ensure_context", "streamDestroy", "eventRecord", "eventDestroy"], _ignore),
            **dict.fromkeys(
                ["streamCreate", "streamCreateWithFlags", "streamCreateWithPriority", "eventCreateWithFlags"],
                lambda *arguments: next(handles),
            ),
        }

    def _driver(self):
        return {
            "moduleLoadData": self._load_module,
            "moduleUnload": _ignore,
            "moduleGetFunction": self._get_kernel,
            "launchKernel": self._launch,
        }

    def _allocate(self, size):
        self.counts["allocations"] += 1
        self._live[address := self._hardware.allocate(size)] = size
        self._live_bytes += size
        self.peak_bytes = max(self.peak_bytes, self._live_bytes)
        return address

    def _release(self, address):
        self._live_bytes -= self._live.pop(address, 0)
        self._hardware.release(address)

    def _copy(self, target, source, size, direction, stream=None):
        if direction == TO_HOST:
            self.downloads.append(size)
        if stream is None:
            self._synchronise()
        self.counts["uploads"] += direction == TO_DEVICE
        self.counts["uploaded bytes"] += size * (direction == TO_DEVICE)
        if self._replayed is None:
            ctypes.memmove(target, source, size)
        elif direction == TO_HOST:
            assert len(self._replayed[-1]) == size, "the replay has left the record"
            ctypes.memmove(target, self._replayed.pop(), size)
        if self._recorded is not None and direction == TO_HOST:
            self._recorded.append(ctypes.string_at(target, size))

    def _synchronise(self, *handle):
        assert self._captures.keys().isdisjoint(handle), (
            "a stream that is being captured cannot be waited for"
        )
        self.counts["synchronisations"] += 1

    def _begin_capture(self, stream):
        assert stream > 2, "the default stream cannot be captured"
        self._captures[stream] = []

    def _end_capture(self, stream):
        self._graphs.append(self._captures.pop(stream))
        return len(self._graphs) - 1

    def _launch_graph(self, graph, stream):
        self.counts["submissions"] += 1
        for kernel, blocks, threads, copies in self._graphs[graph] if self._replayed is None else ():
            arguments = (ctypes.c_void_p * len(copies))(*map(ctypes.addressof, copies))
            self._run(kernel, blocks, threads, stream, arguments)

    def _load_module(self, image):
        self._sources.append(None)
        return len(self._sources) - 1

    def _get_kernel(self, module, name):
        source, options, built = self._sources[module]
        if name not in built:
            self._kernels.append(
                compiler.build_kernel(source, name, options, self._cupy_headers, self.optimises)
            )
            built[name] = len(self._kernels) - 1
        return built[name]

    def _launch(self, kernel, blocks, gy, gz, threads, by, bz, shared_bytes, stream, arguments, extra):
        if self._replayed is not None:
            return
        assert gy == gz == by == bz == 1 and not shared_bytes, "only one dimension, and static shared memory"
        sizes = self._kernels[kernel].sizes
        assert sum(sizes) <= 4096, "the arguments of a launch are limited to 4 KB"
        if stream in self._captures:  # a graph keeps the values that the arguments have now
            sources = ctypes.cast(arguments, ctypes.POINTER(ctypes.c_void_p))
            copies = [
                ctypes.create_string_buffer(ctypes.string_at(sources[k], n)) for k, n in enumerate(sizes)
            ]
            self._captures[stream].append((kernel, blocks, threads, copies))
        else:
            self.counts["submissions"] += 1
            self._run(kernel, blocks, threads, stream, arguments)

    def _run(self, kernel, blocks, threads, stream, arguments):
        name, entry, _, cooperates, is_reduction = self._kernels[kernel]
        if fault := self._hardware.launch(entry, blocks, threads, arguments, self.backwards, cooperates):
            self.faults.append(f"{name}: {FAULTS[fault]}")
        self.launches.append(Launch(name, self._device.value, stream, self._most_turns.value, is_reduction))

    def attach(self, cupy):
        """Note the source of each module that CuPy compiles, and give each array its own guard zones."""
        cupy.cuda.set_allocator(None)
        self._cupy_headers = Path(cupy.__file__).parent / "_core" / "include"
        with_nvrtc = cupy.cuda.compiler._compile_module_with_cache

        def compile_module(source, options=(), *rest, name_expressions=None, **settings):
            if self.nvrtc_seconds is not None:
                started = time.perf_counter()
                with_nvrtc(
                    f"{source}\n// {time.time_ns()}", options, **settings
                )  # No cache holds this source.
                self.nvrtc_seconds += time.perf_counter() - started
            if "cupy/" in source or name_expressions:  # CuPy's own kernels are not under test
                module = cupy.cuda.function.Module()
                module.load(b"")
                module._set_mapping({name: name for name in name_expressions or ()})
            else:
                module = with_nvrtc(source, options, *rest, **settings)
            self._sources[module.ptr] = source, options, {}
            return module

        cupy.cuda.compiler._compile_module_with_cache = compile_module
