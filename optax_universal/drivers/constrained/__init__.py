"""What `solve` does about `constraints`. docs/constraints.md states the rule."""
