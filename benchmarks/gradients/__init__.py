"""Gradients to a given accuracy: `auto` against tuned peers."""
