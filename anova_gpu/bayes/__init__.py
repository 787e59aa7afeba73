"""The prior, the objective, its mode, the posterior and the evidence. It knows no search."""
