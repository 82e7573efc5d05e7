"""Sparse matrix-vector and matrix-matrix products (SpMV and SpMM) with dense operands."""
