"""Time `quadmix fit` on large CSV files beside pandas and the same fit: `python benchmarks/large_csv.py`.

The data are simulated. Each side runs in a fresh process, in turns, from the file to a printed summary. A
time is the best of several runs, and the second ratio leaves out starting Python and importing. Memory is
what the file adds to the peak of the process, and is read on Linux only. The exit status is 1 if the first
ratio, or the memory for each byte of the wide file, is above 1.5.
"""

import argparse
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from timing import workloads

FORMULA = "y ~ density + age + (1|city)"
TARGET = 1.5
OURS = "main(['fit', {formula!r}, {path!r}])"
THEIRS = "print(qm.fit({formula!r}, pd.read_csv({path!r}, **{options!r})).summary())"
PROGRAM = """
import pathlib, sys, time, pandas as pd, quadmix as qm
from quadmix.cli import main
start = time.{clock}()
{work}
taken, status = time.{clock}() - start, pathlib.Path("/proc/self/status")
peak = status.read_text().partition("VmHWM:")[2].split()[0] if status.exists() else "nan"
print(taken, time.process_time(), peak, file=sys.stderr)
"""


def _files(rows):
    """Each case's name, its table, and the options for writing and for reading it."""
    survey = workloads.symptoms(rows, cities=3_000)
    yield "4 columns", survey, {}, {}
    short = survey.round(4)
    yield "4 columns, short numbers", short, {}, {}
    yield "4 columns, labels quoted, CRLF", short, {"quoting": 2, "lineterminator": "\r\n"}, {}
    form = {"sep": ";", "decimal": ","}
    yield "4 columns, decimal commas", short, form, form
    yield "4 columns, a city for 10 rows", workloads.symptoms(rows, cities=rows // 10).round(4), {}, {}
    others = np.random.default_rng(0).normal(size=(rows // 4, 36)).round(4)
    yield "40 columns", short[: rows // 4].join(pd.DataFrame(others).add_prefix("q")), {}, {}


def _run(work, path, options, cpu):
    """What a fresh process prints; and its whole time, its time after the imports, and its peak in bytes."""
    work = work.format(formula=FORMULA, path=str(path), options=options)
    program = PROGRAM.format(work=work, clock="process_time" if cpu else "perf_counter")
    start = time.perf_counter()
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True)
    elapsed = time.perf_counter() - start
    taken, processor, peak = map(float, done.stderr.splitlines()[-1].split())
    return done.stdout, (processor if cpu else elapsed, taken, 1024 * peak)


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--rows", type=int, default=2_000_000, help="a quarter as many in the wide file")
    parser.add_argument("--runs", type=int, default=3, help="of each side (default: 3)")
    parser.add_argument("--cpu", action="store_true", help="use processor time, on a busy machine")
    arguments = parser.parse_args()
    print("| File | Rows | MB | `quadmix fit` | pandas and the fit | Ratio | After the imports |")
    print("|---" * 7 + "|")
    ratios = []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "table.csv")
        for name, table, writing, reading in _files(arguments.rows):
            table.to_csv(path, index=False, **writing)
            runs = [
                _run(w, path, reading, arguments.cpu) for _ in range(arguments.runs) for w in (OURS, THEIRS)
            ]
            if len({printed for printed, _ in runs}) > 1:
                raise SystemExit(f"The summaries differ on {name}.")
            ours, theirs = np.reshape([figures for _, figures in runs], (-1, 2, 3)).min(axis=0)
            size = path.stat().st_size
            ratios.append(ours[0] / theirs[0])
            print(
                f"| {name} | {len(table):,} | {size / 1e6:.0f} | {ours[0]:.2f} s | {theirs[0]:.2f} s | "
                f"{ratios[-1]:.2f} | {ours[1] / theirs[1]:.2f} |",
                flush=True,
            )
        table[:1_000].to_csv(path, index=False)
        ratios.append((ours[2] - _run(OURS, path, {}, arguments.cpu)[1][2]) / size)
    print(f"\nThe wide file takes {ratios[-1]:.2f} bytes of memory for each of its bytes.")
    return int(any(ratio > TARGET for ratio in ratios))


if __name__ == "__main__":
    sys.exit(main())
