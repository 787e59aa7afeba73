"""A scorecard as one SELECT."""
