"""The optimizer classes: a signature and a docstring for each."""
