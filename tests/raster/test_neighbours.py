import itertools

import dask
import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import xr_spatialqr  # noqa: F401


def grid(values, **coords):
    return xr.DataArray(np.asarray(values), dims=("y", "x"), coords=coords)


def test_unsigned_neighbours_are_nan_beyond_the_edge():
    found = grid(np.array([[0, 255, 0], [255, 0, 255], [0, 255, 0]], "u1")).sqr.neighbours()
    assert found.neighbour.values.tolist() == ["north", "east", "west", "south"]
    assert found.dtype == np.float32
    assert_array_equal(found[:, 1, 1], [255] * 4)
    assert_array_equal(found[:, 0, 0], [np.nan, 255, np.nan, 255])


@pytest.mark.parametrize("flips", list(itertools.product([1, -1], repeat=2)))
@pytest.mark.parametrize("names", [("y", "x"), ("LATITUDE", "Longitude"), ("rlat", "rlon")])
def test_north_is_the_larger_y_and_east_the_larger_x(flips, names):
    y, x = np.arange(4.0), np.arange(5.0)
    da = grid(10 * y[:, None] + x, y=y, x=x)[:: flips[0], :: flips[1]]
    da = da.rename(y=names[0], x=names[1]).T
    steps = (da.sqr.neighbours("queen") - da).sel({names[0]: 1, names[1]: 2})
    assert dict(zip(steps.neighbour.values, steps.values, strict=True)) == {
        **{"north": 10, "east": 1, "west": -1, "south": -10},
        **{"northeast": 11, "northwest": 9, "southeast": -9, "southwest": -11},
    }


def test_with_no_coordinates_north_is_the_row_above_and_a_step_goes_down():
    found = grid(np.arange(9).reshape(3, 3)).sqr.neighbours(["n", {"y": 1}])
    assert found.neighbour.values.tolist() == ["north", "y+1"]
    assert_array_equal(found[:, 1, 1], [1, 7])


def test_wrapped_longitude_joins_0_and_358():
    lon = np.arange(0, 360, 2.0)
    da = xr.DataArray(np.tile(lon, (3, 1)), coords={"lat": [0, 1, 2], "lon": lon})
    found = da.chunk(lon=50).sqr.neighbours("wn", boundary={"lon": "wrap"})
    assert_array_equal(found.sel(lon=0, lat=2), [358, np.nan])


def test_faces_leave_out_time_band_and_single_cells():
    da = xr.DataArray(np.zeros((2, 2, 1, 3, 3, 3)), dims=("band", "time", "level", "x", "z", "y"))
    labels = da.sqr.neighbours("faces").neighbour.values
    assert sorted(labels) == ["x+1", "x-1", "y+1", "y-1", "z+1", "z-1"]


@st.composite
def cases(draw):
    shape = draw(st.tuples(*[st.integers(1, 6)] * 3))
    cuts = [sorted(draw(st.sets(st.integers(0, n))) | {0, n}) for n in shape]
    rules = draw(st.tuples(*[st.sampled_from([None, "reflect", "wrap"])] * 3))
    reach = [
        n - 1 if rule == "reflect" and n > 1 else 7 for n, rule in zip(shape, rules, strict=True)
    ]
    offset = draw(st.tuples(*[st.integers(-r, r) for r in reach]).filter(any))
    signs = draw(st.tuples(*[st.sampled_from([1, -1])] * 3))
    return shape, [tuple(np.diff(c).tolist()) for c in cuts], rules, offset, signs


@settings(max_examples=150, deadline=None, derandomize=True, database=None)
@given(cases(), st.permutations(["time", "y", "x"]))
def test_any_offset_boundary_and_chunking_equals_padding_by_numpy(case, order):
    shape, chunks, rules, offset, signs = case
    dims = ("time", "y", "x")
    values = np.arange(np.prod(shape), dtype=float).reshape(shape)
    expected = values
    for axis, (n, rule, step) in enumerate(zip(shape, rules, offset, strict=True)):
        widths = [(7, 7) if a == axis else (0, 0) for a in range(3)]
        if rule is None or (rule == "reflect" and n == 1):
            expected = np.pad(expected, widths, constant_values=np.nan)
        else:
            expected = np.pad(expected, widths, rule)
        expected = expected.take(np.arange(n) + 7 + step, axis)
    expected = np.where(expected == values, np.nan, expected)  # Never its own neighbour.

    da = xr.DataArray(values, {d: np.arange(n) for d, n in zip(dims, shape, strict=True)})
    stored = da[tuple(slice(None, None, s) for s in signs)].chunk(
        dict(zip(dims, chunks, strict=True))
    )
    found = stored.transpose(*order).sqr.neighbours(
        [dict(zip(dims, offset, strict=True))], boundary=dict(zip(dims, rules, strict=True))
    )
    assert found.dims == ("neighbour", *order)
    assert found.chunks[1:] == stored.transpose(*order).chunks
    with dask.config.set(scheduler="sync"):
        assert_array_equal(found[0].compute().transpose(*dims).sortby(list(dims)), expected)


@pytest.mark.parametrize(
    ("stencil", "options", "message"),
    [
        ("king", {}, "Unknown stencil 'king'.*'queen'"),
        ("nn", {}, "distinct letters"),
        ([{"z": 1}], {}, "names.*'z'"),
        ([{"x": 0}], {}, "cell itself"),
        ([{"x": 0.5}], {}, "integers"),
        ([{"x": 10**6}], {}, "limit is 256"),
        ([], {}, "empty"),
        (["n", "news"], {}, "both called 'north'"),
        ("news", {"boundary": "nearest"}, "'reflect', 'wrap'"),
        ("news", {"boundary": {"lon": "wrap"}}, "names.*'lon'"),
        ("news", {"dims": ("a", "b")}, "does not fit"),
        ("news", {"dims": "x"}, "no axis toward the north"),
    ],
)
def test_a_bad_stencil_is_refused_with_its_remedy(stencil, options, message):
    with pytest.raises(ValueError, match=message):
        grid(np.zeros((3, 3))).sqr.neighbours(stencil, **options)
