"""The scikit-learn classes, `load` and `analyze`: a shell around the packages below."""
