"""Time one Python contender in this process, printing a line of JSON after each run.

Usage: python -m timing.worker CONTENDER FOLDER RUNS SECONDS
"""

import gc
import json
import pickle
import sys
import time
import tracemalloc
import warnings
from pathlib import Path

from timing.contenders import CONTENDERS, Job


def _timed(job: Job) -> dict:
    gc.collect()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("default")
        start = time.perf_counter()
        result = job.run()
        found = {"seconds": time.perf_counter() - start}
        if job.summarise:
            job.summarise(result)
            found["summary_seconds"] = time.perf_counter() - start
    messages = sorted({str(warning.message) for warning in caught})
    return {**found, **job.answer(result), "peak": job.peak(), "warnings": messages}


def _allocated(job: Job) -> dict:
    """What one run allocates at its peak. The process's peak would hide it behind the libraries."""
    tracemalloc.start()
    job.run()
    return {"allocated": tracemalloc.get_traced_memory()[1] / 1e6}


def main(contender: str, folder: str, runs: str, seconds: str) -> None:
    with Path(folder, "work.pickle").open("rb") as file:
        case, data, traced = pickle.load(file)
    prepare = CONTENDERS[case.task][contender]
    start = time.perf_counter()
    for _ in range(1 if case.task == "dask" else int(runs)):
        # Prepared afresh, so that no run gains from what an earlier one cached on a fit.
        with prepare(case, data) as job:
            print(json.dumps(_timed(job)), flush=True)
        if time.perf_counter() - start > float(seconds):
            break
    if traced and contender == "quadmix":
        with prepare(case, data) as job:
            print(json.dumps(_allocated(job)), flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
