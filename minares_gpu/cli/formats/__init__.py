"""The files of the command line: matrices and vectors in, solutions and plots out. Nothing is unpickled."""

from .reading import read_columns, read_matrix, source_of
from .request import Hints
from .writing import check_output, replacing, solution_writer

__all__ = [
    "Hints",
    "check_output",
    "read_columns",
    "read_matrix",
    "replacing",
    "solution_writer",
    "source_of",
]
