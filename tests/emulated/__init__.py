"""A CUDA machine made of NumPy, g++ and FINUFFT, on which the real backend runs unchanged."""
