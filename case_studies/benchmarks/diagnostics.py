"""The table of areas, in memory and beside ArviZ; and a map, beside a plain GeoDataFrame.plot."""

import time
from collections.abc import Callable
from typing import Any

import arviz as az
import geopandas
import matplotlib.pyplot as plt
import numpy as np
import shapely
import xarray as xr

import pymc_lattice as pml
from case_studies.benchmarks.harness import best_time, in_fresh_process, peak_gigabytes, report


def risks(n_areas: int) -> xr.DataArray:
    """1,000 draws, made in place so that nothing else adds to the peak memory."""
    values = np.random.default_rng(0).normal(0, 0.3, (4, 250, n_areas))
    ids = {"area": [f"{k:06}" for k in range(n_areas)]}
    return xr.DataArray(np.exp(values, out=values), ids, ("chain", "draw", "area"), "relative_risk")


def large_table() -> dict[str, float]:
    """The time and memory for 100,000 areas. The memory counts the draws, but not the imports."""
    pml.diagnostics.area_table(risks(10))
    before, draws = peak_gigabytes(), risks(100_000)
    start = time.perf_counter()
    pml.diagnostics.area_table(draws)
    return {"seconds": time.perf_counter() - start, "before": before, "draws": draws.nbytes / 1e9}


def polygons(ids: np.ndarray) -> geopandas.GeoDataFrame:
    """Shuffled Voronoi cells, with about 50 vertices each."""
    points = shapely.multipoints(np.random.default_rng(0).random((len(ids), 2)))
    cells = shapely.clip_by_rect(shapely.get_parts(shapely.voronoi_polygons(points)), 0, 0, 1, 1)
    frame = geopandas.GeoDataFrame({"code": ids}, geometry=shapely.segmentize(cells, 0.0016))
    return frame.sample(frac=1, random_state=0)


def seconds_to_draw(plot: Callable[[Any], Any]) -> float:
    """From a new figure to its pixels."""

    def draw() -> None:
        figure, ax = plt.subplots(figsize=(7, 6))
        # geopandas asks for a redraw, which would render its map twice.
        figure.canvas.draw_idle = lambda: None  # type: ignore[method-assign]
        plot(ax)
        figure.canvas.draw()
        plt.close(figure)

    return best_time(draw, repeats=5)


def main() -> None:
    plt.switch_backend("Agg")
    run = in_fresh_process(large_table)
    used = run["peak_gb"] - run["before"]
    report(
        "table of 100,000 areas by 1,000 draws: peak memory, draws included",
        f"{used:.2f} GB, in {run['seconds']:.0f} s",
        f"the draws {run['draws']:.2f} GB",
        f"{used / run['draws']:.2f}×",
        "at most 2×",
    )
    few = risks(1000).to_dataset()
    ours = best_time(lambda: pml.diagnostics.area_table(few), repeats=2)
    peer = best_time(lambda: az.summary(few), repeats=1)
    report(
        "table of 1,000 areas", f"{ours:.2f} s", f"az.summary {peer:.2f} s", f"{ours / peer:.2f}×"
    )

    draws = risks(3000)
    cells = polygons(draws["area"].values)
    ours = seconds_to_draw(lambda ax: pml.plots.plot_risk(draws, cells, ax=ax))
    peer = seconds_to_draw(lambda ax: cells.plot(ax=ax))
    report(
        "risk map of 3,000 polygons, from draws to pixels",
        f"{ours:.2f} s",
        f"GeoDataFrame.plot {peer:.2f} s",
        f"{ours / peer:.2f}×",
        "at most 2×",
    )


if __name__ == "__main__":
    main()
