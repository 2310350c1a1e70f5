"""Grids, masks, stencils, samples and dask graphs. Private."""
