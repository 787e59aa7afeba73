"""The time and memory of whole jobs."""
