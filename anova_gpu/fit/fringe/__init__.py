"""The coefficients beyond the core: how they are chosen, and solved for on all rows."""
