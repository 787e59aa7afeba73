"""Checks on a change to the fit."""
