"""The choice of column maps, terms and priors, by the evidence."""
