"""The preconditioners. Each is one fixed, Hermitian, positive definite linear map: Lanczos allows no other.

A new one is a subclass of `protocol.Preconditioner`, and a line in `table.PRECONDITIONERS`.
"""
