"""The choice of column maps, terms and priors on a sample, by the evidence."""
