"""Internal: the backend "numpy", which is Numba kernels and BLAS."""
