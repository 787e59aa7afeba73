"""Which basis functions a model has, how they are laid out, and what their variances say."""
