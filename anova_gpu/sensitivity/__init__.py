"""Sensitivity indices and their intervals, from arrays; the estimator supplies those."""
