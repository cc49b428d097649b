"""Finished replications on disk: a line of JSON that names the study, then a line for each."""

import json
import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy

from robustm._io import check_output, write_whole
from robustm._io.output import Path
from robustm._version import __version__
from robustm.exceptions import InputError
from robustm.simulation._fingerprint import fingerprint

Key = tuple[str, int]  # a setting as JSON, and the number of the replication
Columns = dict[str, list[Any]]

_FORMAT = "robustm replications 1"


class Checkpoint:
    def __init__(self, path: Path, task: Any, seed: int) -> None:
        check_output(path)
        self._path = os.path.expanduser(os.fsdecode(path))
        self._header = {
            "format": _FORMAT,
            "seed": seed,
            "task": fingerprint(task),
            "version of robustm": __version__,
            "version of NumPy": np.__version__,
            "version of SciPy": scipy.__version__,
        }

    def load(self) -> dict[Key, Columns]:
        """Return what earlier runs of the same study finished, and ready the file for more."""
        if not os.path.exists(self._path) or not os.path.getsize(self._path):
            return {}
        with open(self._path, "rb") as file:
            header, *lines = file.read().split(b"\n")
        self._check_header(header)
        *whole, torn = lines or [b""]
        done = dict(self._entry(line, number) for number, line in enumerate(whole, start=2))
        if torn or not lines:  # The run was killed in the middle of a line.
            write_whole(self._path, b"\n".join([header, *whole, b""]))
        return done

    def add(self, key: Key, columns: Columns) -> None:
        # The header waits for the first result, so that a task which fails leaves no file.
        if not os.path.exists(self._path) or not os.path.getsize(self._path):
            write_whole(self._path, json.dumps(self._header) + "\n")
        entry = {"setting": key[0], "replication": key[1], "result": columns}
        try:
            with open(self._path, "ab") as file:
                file.write(json.dumps(entry).encode() + b"\n")
        except OSError as error:
            raise InputError(f"Cannot write {self._path}: {error.strerror}.") from error

    def refusal(self, reason: str) -> InputError:
        return InputError(
            f"Cannot resume from {self._path}: {reason}. Delete it, or write somewhere else."
        )

    def _check_header(self, line: bytes) -> None:
        try:
            header = json.loads(line)
        except ValueError:
            header = None
        if not isinstance(header, Mapping) or header.get("format") != _FORMAT:
            raise InputError(f"{self._path} is not a checkpoint of robustm; name another file.")
        for name, value in self._header.items():
            if header.get(name) != value:
                what = "task, or with other values in it" if name == "task" else name
                raise self.refusal(f"it was written with another {what}")

    def _entry(self, line: bytes, number: int) -> tuple[Key, Columns]:
        try:
            entry = json.loads(line)
            return (str(entry["setting"]), int(entry["replication"])), dict(entry["result"])
        except (ValueError, KeyError, TypeError):
            raise self.refusal(f"its line {number} is damaged") from None
