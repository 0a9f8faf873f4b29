"""Preconditioners are set up on the host, and applied through the engine's passes.

Each is one fixed, Hermitian, positive definite linear map: Lanczos allows nothing else.
"""
