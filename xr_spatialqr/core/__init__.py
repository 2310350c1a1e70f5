"""Numba kernels on plain arrays. Private."""
