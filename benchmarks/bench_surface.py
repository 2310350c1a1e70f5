"""The main job against LightGBM: Zion, three quantiles given "news"; and the wait to start."""

import os
import re
import subprocess
import sys
import tempfile
import time

import numba
import numpy as np

import xr_spatialqr as sqr
from benchmarks.common import Result, seconds
from benchmarks.scenes import LEVELS, SCENES, lightgbm_fit, lightgbm_predict, news_table
from xr_spatialqr.core.blend import blend
from xr_spatialqr.stats import knots

FIRST_CALL = """
import xr_spatialqr as sqr
sqr.datasets.load("elevation")[:64, :64].sqr.quantile_surface()
"""


def against_lightgbm(name, da, goal=None):
    table, values = news_table(da)
    models = []
    fit = seconds(lambda: models.append(lightgbm_fit(table, values)), 2)
    predict = seconds(lambda: lightgbm_predict(models[0], table), 1)
    model = da.sqr.fit(LEVELS)
    ours, evaluation = (
        seconds(lambda: da.sqr.quantile_surface(LEVELS), 7),
        seconds(model.predict, 9),
    )
    detail = f"{ours:.3f} s; LightGBM {fit + predict:.1f} s"
    yield Result(
        f"{name}, fit and prediction: times faster", (fit + predict) / ours, goal, None, detail
    )
    if goal:
        detail = (
            f"{da.size / evaluation / 1e6:.0f} million cells a second; LightGBM {predict:.1f} s"
        )
        yield Result(f"{name}, evaluation: times faster", predict / evaluation, 150, None, detail)


def packed_share(da):
    """Compile the blend afresh, and count its multiplications that work on several numbers."""
    knots.blend = fresh = numba.jit(**blend.targetoptions)(blend.py_func)
    try:
        da[:64, :64].sqr.quantile_surface()
    finally:
        knots.blend = blend
    (code,) = fresh.inspect_llvm().values()
    products = re.findall(r"= fmul [a-z ]*?(<\d+ x )?float", code)
    return np.mean([bool(lanes) for lanes in products])


def first_calls():
    with tempfile.TemporaryDirectory() as cache:
        for name, limit in (("an empty compile cache", 20), ("a full compile cache", 3)):
            start = time.perf_counter()
            environment = os.environ | {"NUMBA_CACHE_DIR": cache}
            subprocess.run([sys.executable, "-c", FIRST_CALL], env=environment, check=True)
            name = f"A new process with {name}, to its first result: seconds"
            yield Result(name, time.perf_counter() - start, at_most=limit)


def run():
    zion = SCENES["Zion"]()
    yield from against_lightgbm("Zion", zion, goal=5)
    yield from against_lightgbm("MR slice, 256²", sqr.datasets.load("mr_slice"))
    yield Result("The blend's multiplications that are vectorised: share", packed_share(zion), 0.5)
    took = seconds(lambda: zion.sqr.fit(LEVELS, sample=None), 1)
    yield Result("Zion, fitted to every cell out of core: seconds", took)
    yield from first_calls()
