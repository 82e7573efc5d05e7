"""Gradients to a given accuracy: `auto` against tuned baselines."""
