"""What is wanted of a file, what the user has said of it, and what the report is to say in return."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from .limits import require_room


class Hints(NamedTuple):
    """These are the flags of the same names. Each settles a choice in files that leave it open."""

    decimal: str | None = None
    separator: str | None = None
    labels: str | None = None
    layout: str | None = None
    index_base: int | None = None
    laplacian: bool = False


@dataclass
class Request:
    """`role` is "A" for the matrix.

    For columns, which have `size` rows, it is the name that they are likely to have.
    """

    role: str
    size: int | None = None
    variable: str | None = None
    hints: Hints = field(default_factory=Hints)
    # There is a note for each choice that was made in reading.
    notes: list[str] = field(default_factory=list)

    def fits(self, shape: tuple[int, ...]) -> bool:
        if self.role == "A":
            return len(shape) == 2 and (shape[0] == shape[1] or self.hints.layout == "dense")
        return len(shape) <= 2 and (self.size is None or self.size in (shape or (1,)))

    def admit(self, shape: tuple[int, ...], stored_bytes: int) -> None:
        """Raise an error if a header announces contents that are not what is wanted, or that memory cannot
        hold.
        """
        if self.role != "A" and not self.fits(shape):
            raise self.misfit(shape)
        require_room(shape, stored_bytes)

    def misfit(self, shape: tuple[int, ...]) -> ValueError:
        sides = [side for side in shape if side != 1] or [1]
        return ValueError(f"it has {' x '.join(map(str, sides))} values, but the matrix has {self.size} rows")

    def choose(self, shapes: Mapping[str, tuple[int, ...]]) -> str:
        """Choose one of a file's variables, by its name or because no other has a suitable shape."""
        listed = ", ".join(shapes)
        if self.variable is not None and self.variable not in shapes:
            raise ValueError(f"it has no array called {self.variable}, only {listed or 'other things'}")
        if not shapes:
            raise ValueError("it holds no matrix")
        if (name := self.variable or self.role) in shapes:
            return name
        fitting = [name for name, shape in shapes.items() if len(shapes) == 1 or self.fits(shape)]
        narrow = [name for name in fitting if len(set(shapes[name])) > 1 or len(shapes[name]) == 1]
        large = [name for name in fitting if max(shapes[name], default=1) > 1]
        if len(found := (large if self.role == "A" else narrow) or fitting) != 1:
            raise ValueError(
                f"it holds several arrays ({listed}). Pick one by adding its name to the file's, as in "
                f"FILE:{(found or list(shapes))[0]}"
            )
        if len(shapes) > 1:
            self.notes.append(f"its variable {found[0]} is taken; FILE:NAME picks another of {listed}")
        return found[0]
