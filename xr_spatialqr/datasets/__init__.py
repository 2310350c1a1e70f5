"""Example data and simulated fields."""

from xr_spatialqr.datasets.examples import load
from xr_spatialqr.datasets.simulate import autonormal_field, gaussian_field, nonlinear_field

__all__ = ["autonormal_field", "gaussian_field", "load", "nonlinear_field"]
