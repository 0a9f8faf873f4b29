"""Compiled code on disk, in a folder that is named after all the package's sources.

Numba's own cache watches only the file that defines a function, so it would serve stale code after a change
to a constant or a function that is inlined from another. Here a kernel is one file, which appears whole or
not at all, and whose presence can be seen without importing Numba.
"""

from __future__ import annotations

import functools
import hashlib
import os
import shutil
import sys
import warnings
import zlib
from contextlib import suppress
from pathlib import Path

PACKAGE = Path(__file__).parent.parent
# Each build of Python keeps its own kernels, since several may share an editable install.
PREFIX = f"minares-{sys.implementation.cache_tag}-{zlib.crc32(sys.version.encode()):08x}-"


@functools.cache
def _source_key() -> str:
    digest = hashlib.sha256()
    for path in sorted(PACKAGE.rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()[:16]


def folders() -> list[Path]:
    """Return the cache's folders. All are read, and the first that can be written is written."""
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        return [Path(chosen, PREFIX + _source_key())]
    user = (
        os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA") or os.path.expanduser("~/.cache")
    )
    return [root / (PREFIX + _source_key()) for root in (PACKAGE / "__pycache__", Path(user, "minares-gpu"))]


def is_stored(name: str) -> bool:
    return any(os.path.isdir(folder / name) for folder in folders())


def load(name: str, target: str) -> bytes | None:
    """Return what was stored for this processor and compiler, unless it is missing or damaged."""
    for folder in folders():
        with suppress(OSError):
            data = (folder / name / target).read_bytes()
            if data[4:] and zlib.crc32(data[4:]).to_bytes(4) == data[:4]:
                return data[4:]
    return None


def store(name: str, target: str, data: bytes) -> None:
    for folder in folders():
        partial_file = folder / name / f"{target}.{os.getpid()}"
        try:
            if folder.is_relative_to(PACKAGE) and not folder.exists():  # No other installation uses these.
                for stale in set(folder.parent.glob(f"{PREFIX}*")) - {folder}:
                    shutil.rmtree(stale, ignore_errors=True)
            partial_file.parent.mkdir(parents=True, exist_ok=True)
            partial_file.write_bytes(zlib.crc32(data).to_bytes(4) + data)
            partial_file.replace(folder / name / target)
            return
        except OSError:
            with suppress(OSError):
                partial_file.unlink()
    _warn_unwritable()


@functools.cache
def _warn_unwritable() -> None:
    message = (
        f"Compiled kernels cannot be kept in {' or '.join(str(folder.parent) for folder in folders())}, so "
        "every process compiles them anew. Set NUMBA_CACHE_DIR to a folder that can be written."
    )
    warnings.warn(message, RuntimeWarning, stacklevel=2)
