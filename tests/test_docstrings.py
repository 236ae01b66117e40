import dataclasses
import doctest
import inspect
import re

import gymnasium as gym
import numpy as np
import pytest

import falp

METHODS = ("fit", "partial_fit", "act", "predict", "value", "action_values", "save")
PUBLIC = {name: getattr(falp, name) for name in falp.__all__} | {
    name: getattr(falp.SelfGuidedFALP, name) for name in (*METHODS, "implied_relevance")
}
PUBLIC |= {f"Planner.{name}": getattr(falp.Planner, name) for name in ("fit", "order", "backtest")}
PUBLIC["from_arrays"] = falp.Transitions.from_arrays


@pytest.mark.slow
@pytest.mark.parametrize("name", PUBLIC)
def test_the_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"falp": falp, "gym": gym, "np": np}
    example = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, names, name, None, 0)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted and not failed


@pytest.mark.parametrize(
    "name", [name for name in PUBLIC if name not in ("SolverError", "PolicyWarning")]
)
def test_every_argument_the_result_and_the_errors_are_described(name):
    item = PUBLIC[name]
    text = inspect.getdoc(item).split("Examples:")[0]
    inherited = inspect.getdoc(falp.FALP) if "all of `FALP`'s arguments" in text else ""
    described = set(re.findall(r"^ {4}(\w+):", text + inherited, re.M))
    assert set(inspect.signature(item).parameters) - {"self"} <= described
    if inspect.isfunction(item):
        assert "Raises:" in text and ("Returns:" in text or name == "save")
    elif not (inspect.isabstract(item) or "Attributes:" in text and dataclasses.is_dataclass(item)):
        assert "Raises:" in text
