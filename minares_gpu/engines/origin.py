"""Noted when the package is imported, and not when Numba is, to tell a forked child from its parent."""

import os

IMPORTING_PROCESS = os.getpid()
