"""All that follows from the kind of target: its loss, its link, its scale, and its law.

Other packages use a `Family` through its methods and traits, and never ask which one it is.
"""
