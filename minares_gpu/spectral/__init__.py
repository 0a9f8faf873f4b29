"""The Lanczos process by itself, and the paper's applications: null, eigen- and singular vectors."""

from .eigen import eigenpair, null_vector
from .null import null_space
from .process import lanczos
from .singular import singular_triplet

__all__ = ["eigenpair", "lanczos", "null_space", "null_vector", "singular_triplet"]
