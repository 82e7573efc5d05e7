"""Sparse matrices whose products with dense arrays are fast."""
