"""Algebraic multigrid: strength, aggregation, prolongation, and the smoother with its cycle."""
