"""The assessment of a fit, and its HTML page."""
