"""Replications in parallel, each with a random stream of its own."""

import hashlib
import json
import math
import numbers
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from typing import Any

import joblib
import numpy as np
import pandas as pd

from robustm._arguments import check_count, check_progress, lists_its_keywords
from robustm._display.progress import progress_bar
from robustm._io.output import Path
from robustm.exceptions import InputError
from robustm.simulation._checkpoint import Checkpoint, Columns, Key

Task = Callable[..., Any]
Results = Iterator[tuple[Key, Columns]]

_BATCH_FOR_EACH_WORKER = 8


@lists_its_keywords
def replicate(
    task: Task,
    replications: int,
    *,
    settings: Iterable[Mapping[str, Any]] | None = None,
    seed: int = 0,
    n_jobs: int | None = None,
    checkpoint: Path | None = None,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Call ``task(rng, **setting)`` many times for each setting, and stack the results.

    The generator `rng` depends on the seed, the setting and the number of the replication
    alone. So workers, interruptions, and further settings or replications change no result,
    beyond the rounding of linear algebra on another number of threads.

    Parameters
    ----------
    task : callable
        Takes all its randomness from `rng`. Returns a dict of numbers and text (one row), a
        dict with columns of one length, or a DataFrame, whose index is dropped.
    replications : int
        How many for each setting.
    settings : sequence of dict, optional
        Keyword arguments for the task, each a number, text or None. They become columns.
    seed : int
    n_jobs : int, optional
        The number of worker processes; -1 is one a core. By default `joblib.parallel_config`
        decides, which is also the way to a Dask cluster; without it there are no workers.
    checkpoint : path, optional
        A file that receives each replication as it ends, and from which a later call resumes.
        A file written with another task, seed or version is refused.
    progress : bool, optional
        Whether to show a progress bar; by default only for long work that a person watches.

    Returns
    -------
    DataFrame
        The setting, `replication` (from 0) and the task's columns, in the order of the settings.

    Examples
    --------
    >>> def sample_mean(rng, n):
    ...     return {"mean": rng.normal(size=n).mean()}
    >>> frame = replicate(sample_mean, 400, settings=[{"n": 4}, {"n": 100}])
    >>> frame.groupby("n")["mean"].std().round(1).tolist()
    [0.5, 0.1]
    """
    if not callable(task):
        raise InputError(f"task must be a function of a random generator, not {task!r:.60}.")
    count, seed = check_count("replications", replications), check_count("seed", seed, least=0)
    cells = _checked_settings([{}] if settings is None else settings)
    n_jobs, progress = check_workers("n_jobs", n_jobs), check_progress(progress)
    # Replication by replication, so that an interrupted study has some of every setting.
    keys = [(cell, number) for number in range(count) for cell in cells]
    store = None if checkpoint is None else Checkpoint(checkpoint, task, seed)
    results = partial(_results, task, seed, n_jobs)
    done = {} if store is None else store.load()
    # Repeat one stored replication, for the changes that no look at the task can show.
    repeated = dict(results([key for key in keys if key in done][:1]))
    if store is not None and not all(_agree(again, done[key]) for key, again in repeated.items()):
        raise store.refusal(
            "a replication in it now comes out differently, so either the task has changed or "
            "it depends on more than its generator and its setting"
        )
    missing = [key for key in keys if key not in done]
    with progress_bar(progress, "robustm", "replications", len(missing)) as advance:
        for key, columns in results(missing):
            done[key] = columns
            if store is not None:
                store.add(key, columns)
            advance()
    return pd.DataFrame(
        {**setting, "replication": number, **dict(zip(done[cell, number], row, strict=True))}
        for cell, setting in cells.items()
        for number in range(count)
        for row in zip(*done[cell, number].values(), strict=True)
    )


def check_workers(name: str, value: Any) -> int | None:
    if value is None:
        return None
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or value == 0:
        raise InputError(f"{name} must be a number of workers, or -1 for all cores: {value!r}.")
    return int(value)


def _checked_settings(settings: Any) -> dict[str, dict[str, Any]]:
    """Return the settings under their JSON, which is what tells them apart."""
    listed = list(settings) if isinstance(settings, Iterable) else []
    if not listed or not all(isinstance(setting, Mapping) for setting in listed):
        raise InputError('settings must be a list of dicts, such as [{"n": 100}, {"n": 400}].')
    cells: dict[str, dict[str, Any]] = {}
    for setting in listed:
        plain = {_name(name): _plain(name, value) for name, value in setting.items()}
        if (cell := json.dumps(plain, sort_keys=True)) in cells:
            raise InputError(f"The setting {cell} is listed twice.")
        cells[cell] = plain
    return cells


def _name(name: Any) -> str:
    if not isinstance(name, str) or name == "replication":
        raise InputError(f"{name!r} cannot name a column; use text other than 'replication'.")
    return name


def _plain(name: Any, value: Any) -> Any:
    value = value.item() if isinstance(value, np.generic | np.ndarray) and not value.ndim else value
    if not (value is None or isinstance(value, bool | int | float | str)):
        raise InputError(
            f"{name!r} must be a number, text or None, to go in a table, not {value!r:.60}. "
            "Give other objects to the task by functools.partial, or look them up by a name."
        )
    return value


def _results(task: Task, seed: int, n_jobs: int | None, keys: list[Key]) -> Results:
    """Yield replications as they end, so that none waits for a slower one to be stored."""
    if not keys:
        return
    if joblib.parallel.get_active_backend()[0].supports_return_generator:
        parallel = joblib.Parallel(n_jobs, return_as="generator_unordered")
        yield from parallel(joblib.delayed(_run)(task, seed, key) for key in keys)
        return
    # The backend "multiprocessing" returns only whole lists, and cannot send a local function.
    portable = joblib.wrap_non_picklable_objects(partial(task), keep_wrapper=False)
    with joblib.Parallel(n_jobs) as parallel:
        step = _BATCH_FOR_EACH_WORKER * joblib.effective_n_jobs(parallel.n_jobs)
        for start in range(0, len(keys), step):
            batch = keys[start : start + step]
            yield from parallel(joblib.delayed(_run)(portable, seed, key) for key in batch)


def _run(task: Task, seed: int, key: Key) -> tuple[Key, Columns]:
    cell, number = key
    label = int.from_bytes(hashlib.sha256(cell.encode()).digest()[:16])
    rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(label, number)))
    setting = json.loads(cell)
    try:
        columns = _columns(task(rng, **setting))
    except Exception as error:
        error.add_note(f"In replication {number} of the setting {cell}, with the seed {seed}.")
        raise
    if shared := sorted(columns.keys() & setting.keys()):
        raise InputError(f"{shared[0]!r} names both a setting and a result; rename one.")
    return key, columns


def _columns(result: Any) -> Columns:
    if not isinstance(result, Mapping | pd.DataFrame) or not len(result.keys()):
        raise InputError(f"The task must return a dict or a DataFrame, not {result!r:.60}.")
    if len(set(result.keys())) < len(result.keys()):
        raise InputError("The task returned two columns of the same name.")
    sequences = list | tuple | range | pd.Series | pd.Index
    long = {
        name: list(value)
        for name, value in result.items()
        if isinstance(value, sequences) or (isinstance(value, np.ndarray) and value.ndim)
    }
    lengths = {len(values) for values in long.values()} or {1}
    if len(lengths) > 1:
        raise InputError(f"The task's columns must have one length, not {sorted(lengths)}.")
    return {
        _name(name): [_plain(name, item) for item in long.get(name, [value] * max(lengths))]
        for name, value in result.items()
    }


def _agree(first: Columns, second: Columns) -> bool:
    def close(a: Any, b: Any) -> bool:
        if not (isinstance(a, float) and isinstance(b, float)):
            return bool(a == b)
        return math.isclose(a, b, rel_tol=1e-6) or (math.isnan(a) and math.isnan(b))

    return first.keys() == second.keys() and all(
        len(values) == len(second[name]) and all(map(close, values, second[name]))
        for name, values in first.items()
    )
