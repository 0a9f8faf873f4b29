"""Output files, which appear whole or not at all."""

from __future__ import annotations

import gzip
import os
import secrets
import shutil
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np
import scipy.io


def _as_columns(x: Any) -> Any:
    return x[:, None] if x.ndim == 1 else x


def _write_text(separator: str, file: IO[bytes], x: Any) -> None:
    lines = (separator.join(map(str, row)) + "\n" for row in _as_columns(x).tolist())
    file.writelines(line.replace("(", "").replace(")", "").encode() for line in lines)


def _write_market(file: Any, x: Any) -> None:
    scipy.io.mmwrite(file, _as_columns(x), precision=17, symmetry="general")


def _write_gzipped_market(file: IO[bytes], x: Any) -> None:
    with gzip.GzipFile("", "wb", fileobj=file) as packed:
        _write_market(packed, x)


_WRITERS: dict[str, Callable[[IO[bytes], Any], None]] = {
    ".npy": np.save,
    ".mtx": _write_market,
    ".mtx.gz": _write_gzipped_market,
    ".mat": lambda file, x: scipy.io.savemat(file, {"x": _as_columns(x)}),
    ".txt": partial(_write_text, " "),
    ".csv": partial(_write_text, ","),
}


def solution_writer(path: Path) -> Callable[[IO[bytes], Any], None]:
    """The function that writes x, with all its digits, in the format that `path` is named for."""
    for suffix, writer in _WRITERS.items():
        if path.name.lower().endswith(suffix):
            return writer
    raise ValueError(f"Cannot write {path}: its name must end in one of {', '.join(_WRITERS)}.")


def check_output(path: Path, inputs: Iterable[Path]) -> None:
    """Raise now any error about the output file that would otherwise show only after the solve."""
    folder = path.resolve().parent
    if path.exists() and not path.is_file():
        reason = "it is not a regular file"
    elif path.exists() and any(source.exists() and path.samefile(source) for source in inputs):
        reason = "it is an input"
    elif not folder.is_dir():
        reason = f"there is no folder {folder}"
    elif not os.access(folder, os.W_OK) or (path.exists() and not os.access(path, os.W_OK)):
        reason = "permission denied"
    else:
        return
    raise ValueError(f"Cannot write {path}: {reason}.")


@contextmanager
def replacing(path: Path) -> Iterator[IO[bytes]]:
    """A file to write, which takes the place of `path` only when it is complete."""
    target = path.resolve()
    draft = target.with_name(f".minares-{secrets.token_hex(4)}.part")
    try:
        with draft.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)
    except OSError as error:
        raise ValueError(f"Cannot write {path}: {error.strerror or error}.") from None
    finally:
        draft.unlink(missing_ok=True)
