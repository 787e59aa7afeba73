"""The CPU backend: Numba kernels on a thread pool, FINUFFT, BLAS and LAPACK."""
