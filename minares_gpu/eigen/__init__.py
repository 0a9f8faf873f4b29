"""Many eigenpairs of K x = lambda M x.

A set of vectors is the rows of one array, on the device. Only small projected matrices visit the host.
`interface.py` has `eigsh`, `ways.py` chooses a method, and `search.py` makes sure that nothing is missed.
`lanczos.py`, `davidson.py` and `dense.py` are the three methods. `inverses.py` and `chebyshev.py` make the
operators on which the first works, and `shifts.py` changes its operator when it is slow. `basis.py` holds the
search space of the second.
"""

from .interface import eigsh

__all__ = ["eigsh"]
