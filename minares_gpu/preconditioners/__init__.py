"""The preconditioners. Each is one fixed, Hermitian, positive definite linear map: Lanczos allows no other.

Only one with the trait `is_direct` may be indefinite, because iterative refinement then replaces Lanczos.

A new one is a subclass of `protocol.Preconditioner`, and a line in `table.PRECONDITIONERS`.
"""
