"""Training rows, wherever they lie, seen as the one operator that solvers need."""
