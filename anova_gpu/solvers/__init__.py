"""Solvers for the regularised least-squares problem, written once for every backend."""
