"""The preconditioners that have a name."""

from __future__ import annotations

from .amg.multigrid import Multigrid
from .diagonal import Equilibration, Jacobi
from .direct import Direct
from .ldl import DefiniteLdl
from .protocol import Preconditioner
from .saddle import Saddle

PRECONDITIONERS: dict[str, type[Preconditioner]] = {
    "amg": Multigrid,
    "saddle": Saddle,
    "direct": Direct,
    "ldl": DefiniteLdl,
    "equilibrate": Equilibration,
    "jacobi": Jacobi,
}


def preconditioner_names() -> list[str]:
    return ["auto", *PRECONDITIONERS]


def finds_nullspace(name: str) -> bool:
    """That trait, of a name that the user has given."""
    if name not in preconditioner_names():
        names = ", ".join(map(repr, preconditioner_names()))
        raise ValueError(f"M must be a matrix, an operator, a function or one of {names}, but is {name!r}.")
    return name == "auto" or PRECONDITIONERS[name].traits.finds_nullspace
