"""The automatic choice of column maps, terms, bandwidths and penalties."""
