"""The model file: its layout, its older formats, and the checks on what it holds."""
