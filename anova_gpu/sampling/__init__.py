"""Further passes that mend what an even draw of rows would miss: groups, rare values and copies.

Each is taken only where the first pass shows a need, and none depends on how the rows are split.
"""
