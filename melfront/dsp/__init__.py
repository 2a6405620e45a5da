"""Formulas in float64 NumPy. Nothing here imports torch or knows about layers."""
