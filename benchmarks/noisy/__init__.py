"""Constraints and games under noise."""
