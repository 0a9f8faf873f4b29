"""The GPU engine: fused CUDA kernels, compiled by NVRTC and launched through CuPy."""
