"""Spatial quantile regression for xarray."""
