"""Builds the device, and kernels for it, with g++. What is built is kept in the temporary directory."""

import ctypes
import functools
import hashlib
import itertools
import os
import re
import subprocess
import tempfile
from pathlib import Path
from typing import NamedTuple

HERE = Path(__file__).parent
CACHE = Path(tempfile.gettempdir()) / f"minares-emulator-{os.getuid()}"
FLAGS = ["-std=c++17", "-w", "-fPIC", "-fno-strict-aliasing", f"-I{HERE / 'include'}"]
# The sanitiser's one handler is in device.cpp, so its own library is left out.
LIBRARIES = ["-nodefaultlibs", "-lstdc++", "-lm", "-lgcc_s", "-lgcc", "-lc"]
# A thread's work is counted as the turns of its loops.
COUNTED_LOOPS = """
#define for(...) for (__VA_ARGS__) if (++emulator::turns[threadIdx.x], false) {} else
#define while(...) while (++emulator::turns[threadIdx.x], (__VA_ARGS__))
"""


@functools.cache
def _headers():
    return "".join(path.read_text() for path in sorted((HERE / "include").rglob("*.h")))


def _build(source, flags, suffix):
    CACHE.mkdir(mode=0o700, exist_ok=True)
    target = CACHE / (hashlib.sha256(f"{source}{flags}{_headers()}".encode()).hexdigest()[:32] + suffix)
    if not target.exists():
        # Several test processes may be at it, so a file appears whole or not at all.
        with tempfile.TemporaryDirectory(dir=CACHE) as folder:
            text, output = Path(folder) / "source", Path(folder) / "output"
            text.write_text(source)
            done = subprocess.run(
                ["g++", *FLAGS, *flags, text, "-o", output, *LIBRARIES * (suffix == ".so")],
                capture_output=True,
                text=True,
            )
            if done.returncode:
                raise RuntimeError(f"g++ failed:\n{done.stderr[:4000]}")
            output.replace(target)
    return target


def build_device():
    library = _build((HERE / "device.cpp").read_text(), ["-O2", "-shared", "-xc++"], ".so")
    device = ctypes.PyDLL(library, mode=ctypes.RTLD_GLOBAL)  # PyDLL keeps the GIL: one launch at a time
    pointer, unsigned = ctypes.c_void_p, ctypes.c_uint
    device.allocate.argtypes, device.allocate.restype = [ctypes.c_size_t], pointer
    device.release.argtypes, device.release.restype = [pointer], None
    device.launch.argtypes = [pointer, unsigned, unsigned, pointer, ctypes.c_bool, ctypes.c_bool]
    return device


class Kernel(NamedTuple):
    name: str
    entry: int  # the address of a function that unpacks the driver's arguments and calls the kernel
    sizes: list[int]  # of those arguments
    cooperates: bool  # whether its threads may wait for each other
    is_reduction: bool  # whether it is one of CuPy's reductions


def build_kernel(source, name, options, cupy_headers, optimises):
    cooperates = bool(re.search("__sync|__shfl|__shared__", source))
    source = re.sub(r'#include [<"]cupy/(atomics|float16|bfloat16)\.cuh[>"]', "", source)
    source = re.sub(
        r"__shared__ ([^;]*?(\w+)\s*(\[[^;]*\])?);",
        r"static \1; emulator::claim_shared(&\2, sizeof \2);",
        source,
    )
    source = COUNTED_LOOPS + source
    source += (
        f'\nextern "C" void emulated_entry(void** arguments) {{ emulator::call(&{name}, arguments); }}\n'
        f'extern "C" const size_t* emulated_sizes() {{ return emulator::sizes(&{name}); }}\n'
    )
    flags = [
        f"-I{cupy_headers}",
        "-fsanitize=alignment",
        *(option for option in options if option.startswith("-D")),
    ]
    prelude = '#include "cuda_on_host.h"\n'
    if "cupy/carray.cuh" in source:
        # CuPy's own kernels are many and small, and would spend most of their time parsing its headers.
        prelude += "#include <cupy/complex.cuh>\n#include <cupy/carray.cuh>\n"
    if optimises or "cupy/carray.cuh" not in source:
        flags.append("-O1")
    header = _build(prelude, [*flags, "-xc++-header"], ".gch").with_suffix("")
    flags += ["-include", header, "-shared", "-Wl,-Bsymbolic", "-fno-gnu-unique", "-xc++"]
    library = ctypes.CDLL(_build(source, flags, ".so"))
    library.emulated_sizes.restype = ctypes.POINTER(ctypes.c_size_t)
    sizes = list(itertools.takewhile(bool, library.emulated_sizes()))
    return Kernel(
        name,
        ctypes.cast(library.emulated_entry, ctypes.c_void_p).value,
        sizes,
        cooperates,
        "#define REDUCE(a, b)" in source,
    )
