"""Variance reduction on tables: passes and seconds to a relative error of 1e-8."""
