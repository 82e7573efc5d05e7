"""Pytrees taken as vectors: arithmetic, norms, spectra, and checks on what users pass."""
