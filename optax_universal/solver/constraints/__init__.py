"""Constraint handling: a `Strategy` for each method, with restoration and equilibration."""
