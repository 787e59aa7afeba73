"""The speed of the grouped transforms."""
