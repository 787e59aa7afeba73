"""Adds rows to a fitted model: the posterior of the old rows is the prior of the new ones."""
