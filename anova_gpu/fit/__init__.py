"""The procedure of a fit from top to bottom, with its plan and its checkpoints.

`automatic` is the place to start reading.
"""
