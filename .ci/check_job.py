"""Check the command's GeoTIFF against its input, with rasterio alone: check_job.py IN OUT."""

import sys
from importlib.resources import files

import numpy as np
import rasterio

assert "site-packages" in str(files("xr_spatialqr")), "the checkout was imported, not the wheel"
assert files("xr_spatialqr").joinpath("py.typed").is_file()
with rasterio.open(sys.argv[1]) as source, rasterio.open(sys.argv[2]) as result:
    assert (result.crs, result.transform) == (source.crs, source.transform)
    values = source.read(1)[1:-1, 1:-1]
    low, median, high = result.read()[:, 1:-1, 1:-1]
assert np.all((low <= median) & (median <= high)), "quantiles cross, or cells are missing"
coverage = np.mean((low <= values) & (values <= high))
assert 0.88 <= coverage <= 0.92, f"the 90% band covers {coverage:.1%}"
print(f"The written 90% band covers {coverage:.1%}.")
