"""The scikit-learn estimator, its explanations and its file format."""
