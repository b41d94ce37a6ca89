"""Internal: the backend "cupy", which is CUDA kernels and cuBLAS."""
