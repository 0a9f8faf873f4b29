"""Solving across MPI ranks, each of which holds its own rows."""
