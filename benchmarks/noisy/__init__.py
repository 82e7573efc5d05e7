"""Constraints, games and flat directions under noise."""
