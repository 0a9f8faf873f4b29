"""The CPU engine: fused kernels, compiled by Numba and run on all cores."""
