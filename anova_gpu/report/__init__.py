"""The report: how a model does on some rows, and what it has learned, as one HTML page."""
