"""Which rows are held out from a search, and what they say of a model."""
