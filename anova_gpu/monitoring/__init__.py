"""Drift: how new rows differ from reference rows, and what that does to a model's score."""
