"""A tuned fit of Parquet files on a local cluster: two workers of 1 GB each.

Run from the repository's root, with nothing else running and 6 GB of free disk:
python -m tests.studies.cluster [MILLIONS_OF_ROWS ...]
"""

import os
import resource
import signal
import sys
import tempfile
import threading
import time
from pathlib import Path

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
from distributed import Client, LocalCluster
from distributed.protocol import serialize_bytes

import robustm
from robustm._dask import partitions, passes, sample
from tests.studies.settings import print_header, print_row

FILE_ROWS = 250_000


def write_file(folder, number):
    rng = np.random.default_rng(number)
    X = rng.normal(size=(FILE_ROWS, 19))
    frame = pd.DataFrame(X).add_prefix("x").assign(y=X.sum(axis=1) + rng.standard_t(2, FILE_ROWS))
    path = str(Path(folder, f"{number:04}.parquet"))
    frame.to_parquet(path, compression=None, use_dictionary=False)
    return path


def watch_passes():
    """Return a list that gains, for each pass, the bytes that reached the client."""
    sizes, run = [], passes.over_delayed

    def watched(*arguments):
        result = run(*arguments)
        sizes.append(len(serialize_bytes(result, serializers=["pickle"], compression=None)))
        return result

    passes.over_delayed = partitions.over_delayed = sample.over_delayed = watched
    return sizes


def fit(paths):
    start = time.perf_counter()
    result = robustm.rlm_adaptive("y ~ .", dd.read_parquet(paths))
    result.summary()
    assert result.converged
    assert (abs(result.params[1:] - 1) < 5 * result.bse[1:]).all()
    return result, time.perf_counter() - start


def main(millions):
    local = dict(host="127.0.0.1", dashboard_address=None, threads_per_worker=1)
    with (
        tempfile.TemporaryDirectory() as folder,
        LocalCluster(n_workers=2, memory_limit="1GB", **local) as cluster,
        Client(cluster) as client,
    ):
        count = max(millions) * 10**6 // FILE_ROWS
        paths = list(dask.compute(*(dask.delayed(write_file)(folder, i) for i in range(count))))
        sizes, workers = watch_passes(), set(client.run(os.getpid).values())
        print_header(
            "rows",
            "seconds",
            "per million rows",
            "passes",
            "to the client (MB)",
            "client's peak (MB)",
        )
        for size in sorted(millions):
            sizes.clear()
            result, took = fit(paths[: size * 10**6 // FILE_ROWS])
            peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
            print_row(
                f"{size:,} million",
                f"{took:.0f}",
                took / size,
                len(sizes),
                f"{sum(sizes) / 1e6:.0f}",
                f"{peak:.0f}",
            )
            if size == min(millions):
                undisturbed, delay = result, took / 2
        assert workers == set(client.run(os.getpid).values()), "a worker ran out of memory"

        victim = workers.pop()
        threading.Timer(delay, os.kill, (victim, signal.SIGKILL)).start()
        disturbed, took = fit(paths[: min(millions) * 10**6 // FILE_ROWS])
        assert took > delay
        assert victim not in client.run(os.getpid).values()
        change = (disturbed.conf_int() - undisturbed.conf_int()).abs().max(axis=None)
        assert change < 1e-12
        print(
            f"\nWith a worker killed in mid-fit: {took:.0f} s; the intervals change by {change:g}."
        )


if __name__ == "__main__":
    main([int(size) for size in sys.argv[1:]] or [3, 10, 30])
