"""The job of a fit: scan the rows, have the terms chosen, solve, and state the uncertainty."""
