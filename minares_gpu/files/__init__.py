"""The files of the command line: matrices and vectors in, solutions and plots out. Nothing is unpickled."""

from .reading import read_matrix, read_vector
from .writing import check_output, replacing, solution_writer

__all__ = ["check_output", "read_matrix", "read_vector", "replacing", "solution_writer"]
