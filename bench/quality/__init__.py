"""The accuracy of fits, and the truth of what they state."""
