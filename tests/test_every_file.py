"""Every real raster gives one result, however it is opened or saved, and through the command.

The expected result comes from cells that rasterio, netCDF4 or nibabel decoded, with no metadata.
"""

import functools
import warnings

import netCDF4
import numpy as np
import pytest
import rasterio
import rioxarray
import xarray as xr

import xr_spatialqr  # noqa: F401
from xr_spatialqr.__main__ import main
from xr_spatialqr.files import jobs

Q = [0.1, 0.9]
# Two neighbours fix both axes' directions, and keep a few hundred fits quick.
GIVEN = "ne"
SAMPLE = 1600
GEOTIFFS = [
    "RGB.byte.tif",
    "L7_ETMs.tif",
    "landsat8_zion_b4.tif",
    "landsat8_zion_b5.tif",
    "sentinel2_l2a_29RKH_red_nir.tif",
    "awkward/rotated_geomatrix.tif",
    "awkward/rotated_no_crs.tif",
    "awkward/nodata_minus3p4e38.tif",
    "awkward/nodata_minus9999_int16.tif",
    "awkward/alpha_band.tif",
    "awkward/internal_mask.tif",
    "awkward/scaled_modis_red.tif",
]
NETCDFS = {
    "bcsd_obs_1999.nc": "tas",
    "oisst_19811231_2deg.nc": "sst",
    "era5_wind_packed.nc": "u",
    "uwnd_mean.nc": "uwnd",
    "awkward/curvilinear_lake_st_clair.nc": "wvh",
}


@pytest.fixture(autouse=True)
def small_sample(monkeypatch):
    """The command reads and writes each file whole, but fits on few cells."""
    monkeypatch.setattr(jobs, "fit", functools.partial(jobs.fit, sample=SAMPLE))


def surface(da):
    """The surface in real units."""
    result = da.sqr.quantile_surface(Q, GIVEN, sample=SAMPLE)
    return result * result.attrs.get("scale_factor", 1) + result.attrs.get("add_offset", 0)


def plain_surface(cells, *, south_up=False):
    """The surface of bare cells whose last two axes are y and x."""
    flip = slice(None, None, -1 if south_up else 1)
    return surface(xr.DataArray(cells[..., flip, :])).values[..., flip, :]


def assert_same(found, expected):
    """Equal, but for the rounding of float32."""
    found = np.reshape(np.asarray(found), expected.shape)
    np.testing.assert_allclose(found, expected, rtol=2e-6, atol=1e-4 * np.nanstd(expected))


def geotiff_cells(path, *, masks):
    """The first bands in real units; without `masks`, only a nodata value marks a gap."""
    with rasterio.open(path) as file:
        cells = file.read(list(file.indexes[:3]), masked=masks or file.nodata is not None)
        return np.ma.filled(cells.astype(float), np.nan) * file.scales[0] + file.offsets[0]


def netcdf_cells(path, variable):
    with netCDF4.Dataset(path) as file:
        latitude = file.variables.get(file[variable].dimensions[-2], [0, 0])
        cells = np.ma.filled(file[variable][:].astype(float), np.nan)
        return cells, bool(latitude[0] < latitude[-1])


def shore(cells, size=40):
    """A window that is about three quarters valid, if there is one."""
    corners = [
        (y, x) for y in range(0, cells.shape[0], size) for x in range(0, cells.shape[1], size)
    ]
    windows = [(slice(y, y + size), slice(x, x + size)) for y, x in corners]
    return min(windows, key=lambda window: abs(np.isfinite(cells[window]).sum() - 0.75 * size**2))


@pytest.mark.parametrize("name", GEOTIFFS)
def test_geotiff_gives_one_result_however_it_is_opened(data_file, name):
    cells = {masks: geotiff_cells(data_file(name), masks=masks)[0] for masks in (False, True)}
    rows, columns = shore(cells[True])
    surfaces = {masks: plain_surface(cells[masks][rows, columns]) for masks in cells}
    for options in [{}, {"chunks": 70}, {"masked": True}, {"mask_and_scale": True, "chunks": 70}]:
        expected = surfaces["masked" in options or "mask_and_scale" in options]
        with rioxarray.open_rasterio(data_file(name), **options) as da:
            result = da[:1, rows, columns].sqr.quantile_surface(Q, GIVEN)
            assert (result.dims, result.rio.crs) == (("quantile", "y", "x"), da.rio.crs)
            assert_same(result * result.attrs.get("scale_factor", 1), expected)
    with xr.open_dataset(data_file(name), engine="rasterio") as file:
        assert_same(surface(file.band_data[0, rows, columns]), expected)


@pytest.mark.parametrize(("name", "variable"), NETCDFS.items())
def test_netcdf_gives_one_result_however_it_is_opened(data_file, name, variable):
    cells, south_up = netcdf_cells(data_file(name), variable)
    expected = plain_surface(cells[:1], south_up=south_up)
    ways = [{}, {"mask_and_scale": False}, {"decode_cf": False}, {"chunks": -1}]
    for options in [*ways, {"decode_times": xr.coders.CFDatetimeCoder(use_cftime=True)}]:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", xr.SerializationWarning)  # Dates in the year 1.
            with xr.open_dataset(data_file(name), **options) as file:
                assert_same(surface(file[variable][:1]), expected)


@pytest.mark.parametrize("name", GEOTIFFS)
def test_command_on_geotiff_equals_the_surface_of_its_cells(data_file, tmp_path, name):
    cells = geotiff_cells(data_file(name), masks=True)[-1]
    with rasterio.open(data_file(name)) as source:
        options = ["--given", GIVEN, "--q", "0.1,0.9", "--variable", str(min(3, source.count))]
        assert main([str(data_file(name)), str(tmp_path / "out.tif"), *options]) == 0
        with rasterio.open(tmp_path / "out.tif") as written:
            assert (written.crs, written.transform) == (source.crs, source.transform)
            assert_same(written.read(), plain_surface(cells))


@pytest.mark.parametrize(("name", "variable"), NETCDFS.items())
def test_command_on_netcdf_equals_the_surface_of_its_cells(data_file, tmp_path, name, variable):
    cells, south_up = netcdf_cells(data_file(name), variable)
    options = ["--given", GIVEN, "--q", "0.1,0.9", "--variable", variable]
    assert main([str(data_file(name)), str(tmp_path / "out.nc"), *options]) == 0
    written, _ = netcdf_cells(tmp_path / "out.nc", variable)
    assert_same(written, plain_surface(cells, south_up=south_up))


def test_command_on_nifti_equals_the_surface_of_its_voxels(data_file, tmp_path):
    nibabel = pytest.importorskip("nibabel")
    path = data_file("mr_t1_studyforrest.nii.gz")
    assert main([str(path), str(tmp_path / "out.nii"), "--q", "0.9"]) == 0
    head, written = nibabel.load(path), nibabel.load(tmp_path / "out.nii")
    expected = xr.DataArray(np.asarray(head.dataobj)).sqr.quantile_surface(
        0.9, "faces", sample=SAMPLE
    )
    np.testing.assert_array_equal(written.affine, head.affine)
    assert_same(written.dataobj, expected.values)


@pytest.mark.parametrize("name", ["all_nodata.tif", "south_up_nan_no_crs.tif"])
def test_file_with_nothing_to_fit_is_refused_with_the_cause(data_file, tmp_path, capsys, name):
    path = data_file(f"awkward/{name}")
    for masked in (False, True):
        with (
            rioxarray.open_rasterio(path, masked=masked) as da,
            pytest.raises(ValueError, match="no valid cell"),
        ):
            da.sqr.quantile_surface()
    assert main([str(path), str(tmp_path / "out.tif")]) == 1
    assert f"no valid cell in '{path.stem}'" in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


@pytest.fixture(scope="module")
def scene(data_file):
    """Whole numbers from 1 to 127 with a hole, which every type can hold, and their surface."""
    cells = geotiff_cells(data_file("L7_ETMs.tif"), masks=False)[2, 100:130, 100:136].clip(1, 127)
    cells[10:14, 5:12] = np.nan
    return cells, plain_surface(cells)


@pytest.mark.parametrize(
    ("dtype", "marker", "attrs"),
    [
        *((kind, 0, {"_FillValue": 0}) for kind in ("u1", "i1", ">u2", "u4", ">i4", "u8", "i8")),
        *((kind, np.nan, {}) for kind in ("f2", "f4", ">f4", ">f8", np.longdouble)),
        ("i2", -9999, {"_FillValue": -9999}),
        ("f4", -3.4e38, {"_FillValue": -3.4e38}),
        ("f4", np.finfo("f4").min, {"_FillValue": -3.4e38}),
        ("f4", 1e20, {"missing_value": 1e20}),
        ("f8", np.inf, {}),
        ("i2", 32767, {"valid_range": np.int16([0, 255])}),
        ("i2", -1, {"valid_min": 0}),
    ],
)
def test_type_and_nodata_marker_do_not_matter(scene, dtype, marker, attrs):
    cells, expected = scene
    stored = np.where(np.isnan(cells), marker, cells).astype(dtype)
    assert_same(surface(xr.DataArray(stored, attrs=attrs)), expected)


def test_boolean_cells_are_zeros_and_ones(scene):
    bright = scene[0] > np.nanmedian(scene[0])
    np.testing.assert_allclose(plain_surface(bright), plain_surface(bright * 1.0), atol=1e-5)


def test_layout_in_memory_does_not_matter(scene):
    cells, expected = scene
    read_only = cells.copy()
    read_only.flags.writeable = False
    for stored in (read_only, np.asfortranarray(cells), cells.repeat(3, axis=1)[:, ::3]):
        assert_same(surface(xr.DataArray(stored)), expected)


@pytest.mark.parametrize(
    ("y", "x"),
    [("Y", "X"), ("lat", "lon"), ("LATITUDE", "Longitude"), ("rlat", "rlon"), ("Row", "COL")],
)
def test_names_order_and_direction_of_axes_do_not_matter(scene, y, x):
    cells, expected = scene
    da = xr.DataArray(cells, {y: -np.arange(30.0), x: np.arange(36.0)})
    result = surface(da[::-1].T)
    assert result.dims == ("quantile", x, y)
    assert_same(result.transpose(..., y, x)[:, ::-1], expected)
    assert_same(surface(da.drop_vars([y, x]).T).transpose(..., y, x), expected)


def test_values_scaled_by_hand_are_not_scaled_again(data_file):
    with rioxarray.open_rasterio(data_file("awkward/scaled_modis_red.tif"), masked=True) as raw:
        expected = raw.sqr.quantile_surface(Q, GIVEN).values * 1e-4
        assert_same((raw * 1e-4).sqr.quantile_surface(Q, GIVEN), expected)


def test_result_follows_values_changed_in_place(scene):
    da = xr.DataArray(scene[0].copy())
    surface(da)
    da.values += 100
    assert_same(surface(da) - 100, scene[1])
