"""The grouped transform: products with the matrix F of basis functions at the nodes."""
