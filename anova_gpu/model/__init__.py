"""A fitted model as plain data, and all that it computes for rows. It knows no fit."""
