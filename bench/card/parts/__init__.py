"""Each module is one task of the check, with a function `run`."""
