"""Time a map and its neighbours: `python benchmarks/maps.py [--areas 3000] [--points 400]`.

The map is simulated: a grid in longitude and latitude whose borders wander. Times are CPU seconds, from a
GeoJSON dict to a saved PNG. If GeoPandas is installed, it does the same in the same run.
"""

import argparse
import io
import time

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import quadmix as qm
from quadmix.extras import installed


def simulated_map(areas, points, noise=0.0):
    """With `noise`, the two sides of a border have different rounding errors."""
    rng, columns, steps = np.random.default_rng(0), round(np.sqrt(2 * areas)), points // 4
    rows, along = areas // columns + 1, np.linspace(0, 1, steps + 1)
    walks = rng.normal(0, 0.1 / np.sqrt(steps), (2, rows + 1, columns + 1, steps + 1)).cumsum(axis=3)
    across, up = walks * np.sin(np.pi * along).round(12)
    features = []
    for area in range(areas):
        y, x = divmod(area, columns)
        bottom, top = (x + along + 1j * (row + across[row, x]) for row in (y, y + 1))
        left, right = (column + up[y, column] + 1j * (y + along) for column in (x, x + 1))
        ring = np.concatenate([bottom[:-1], right[:-1], top[:0:-1], left[:0:-1]]) * 50 / columns - 120 + 25j
        ring = np.column_stack([ring.real, ring.imag]) + rng.uniform(-noise, noise, (len(ring), 2))
        geometry = {"type": "Polygon", "coordinates": [[*ring.tolist(), ring[0].tolist()]]}
        features.append({"type": "Feature", "properties": {"code": f"{area:05d}"}, "geometry": geometry})
    return {"type": "FeatureCollection", "features": features}


def seconds(job):
    start = time.process_time()
    job()
    return time.process_time() - start


def save(ax):
    ax.figure.savefig(io.BytesIO(), format="png", dpi=150)
    plt.close(ax.figure)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--areas", type=int, default=3000)
    parser.add_argument("--points", type=int, default=400, help="of each area")
    options = parser.parse_args()
    shapes = simulated_map(options.areas, options.points)
    values = pd.Series(np.random.default_rng(1).random(options.areas))
    save(plt.subplots()[1])  # loads the fonts
    ours = seconds(lambda: save(qm.plot.map(values, shapes)))
    print(f"qm.plot.map: {ours:.1f} s")
    if geopandas := installed("geopandas"):
        frame = geopandas.GeoDataFrame.from_features
        theirs = seconds(lambda: save(frame(shapes).plot(values, legend=True, edgecolor="k", linewidth=0.05)))
        print(f"GeoPandas {geopandas.__version__}: {theirs:.1f} s, {theirs / ours:.1f} times as long")
    print(f"qm.neighbours: {seconds(lambda: qm.neighbours(shapes)):.1f} s")
    noisy = simulated_map(options.areas, options.points, noise=1e-7)
    print(f"qm.neighbours, with no point in common: {seconds(lambda: qm.neighbours(noisy)):.1f} s")


if __name__ == "__main__":
    main()
