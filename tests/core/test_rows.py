"""The border around the storage of the design."""

import ast
from pathlib import Path

import numpy as np
import pytest

import robustm
from robustm._core.newton import Objective
from robustm._core.rows import DenseRows, Quadratic
from robustm._core.rows.arrays import Arrays
from robustm._core.score import Score
from robustm.losses import huber

PACKAGE = Path(robustm.__file__).parent


def test_only_the_rows_know_their_storage():
    private = {name for name in DenseRows.__dataclass_fields__ if name.startswith("_")}
    assert private
    readers = [
        f"{path}:{node.lineno}"
        for path in PACKAGE.rglob("*.py")
        if not path.is_relative_to(PACKAGE / "_core" / "rows")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if private & {getattr(node, "attr", None), getattr(node, "arg", None)}
    ]
    assert not readers


def test_absorbed_rows_refuse_a_quadratic_term():
    X, y = np.split(np.random.default_rng(0).normal(size=(30, 2)), 2, axis=1)
    rows, _ = Arrays(X, y.ravel(), ["x", "y"], factors=(np.arange(30) % 3,)).rows()
    with pytest.raises(TypeError, match="absorbed"):
        Objective(rows, Score(huber), Quadratic.of_ridge(np.ones(1)))
