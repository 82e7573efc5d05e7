"""Variance reduction for a mini-batch function: in the drivers, and for a hand-written loop."""
