"""How much evidence rows hold, given their weights, copies and exposures; see docs/fitting.md."""
