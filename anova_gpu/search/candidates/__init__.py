"""The scores of terms that are not yet in the model."""
