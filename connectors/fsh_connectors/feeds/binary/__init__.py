"""Exchanges' binary feeds, decoded by numba kernels."""
