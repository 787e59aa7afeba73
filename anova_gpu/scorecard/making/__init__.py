"""From a fitted model and some rows to the bands and values of a scorecard."""
