"""Compiler hints for XLA, which buy speed. Each module says when it can be deleted."""
