"""The CUDA backend. CuPy and cufinufft are imported only when a GPU is asked for."""
