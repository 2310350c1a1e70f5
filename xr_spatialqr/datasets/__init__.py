"""Example data and simulated fields."""

from xr_spatialqr.datasets.examples import load

__all__ = ["load"]
