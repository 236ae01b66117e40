"""Bring the header of an older file up to the present format, one version at a time."""

import json
from collections import Counter
from dataclasses import replace
from numbers import Real
from typing import Any

from falp.envs.core import Problem, describe
from falp.envs.inventory.model import InventoryModel

FORMAT_VERSION = 5

# A header is the raw JSON of a file, before any of it is decoded.
Header = dict[str, Any]

_HOLD_A_PROBLEM = {"asset-coordinates", "coordinates", "greedy", "inventory-table", "one-hot"}
_HOLD_A_PROBLEM |= {"order-up-to", "table-policy", "value-table"}


def migrated(header: Header) -> Header:
    for version in range(header["format_version"], FORMAT_VERSION):
        header = _MIGRATIONS[version](header)
    return header


def _from_version_1(header: Header) -> Header:
    def renamed(node: Header) -> Header | None:
        match node:
            case {"outside": "family"}:
                return _instance("function-features", function={"outside": "features"})
            case {"class": "search", "fields": {"dict": values}}:
                # These returns came from other validation paths than today's.
                values["best_returns"] = None
            case {"class": "linear-value", "fields": {"dict": values}}:
                del values["scale"]
            case {"class": "guidance"} if header["agent"]["class"] == "adaptive-falp":
                # This state came from a table's exact LP, which starts afresh each time.
                return None
        return node

    return json.loads(json.dumps(header), object_hook=renamed) | {"discount_prices_orders": True}


def _from_version_2(header: Header) -> Header:
    def renamed(node: Header) -> Header:
        match node:
            case {"class": "log", "fields": {"dict": values}}:
                values["model"] = None
            case {"class": "dynamics", "fields": {"dict": values}}:
                values["uncertainty_penalty"] = values.pop("distrust")
            case {"class": tag, "fields": {"dict": values}} if tag in _HOLD_A_PROBLEM:
                values["problem"] = {"problem": values.pop("model")}
        return node

    return json.loads(json.dumps(header), object_hook=renamed)


def _from_version_3(header: Header) -> Header:
    def moved(node: Header) -> Header:
        """What each kind of fit kept about its selection is now in the fit itself."""
        # A planner's dict of expected demand was saved unchecked, and may hold negative numbers.
        if node.get("class") == "planner":
            expected = (_fields_of(node).get("expected") or {}).get("dict", {})
            expected |= {day: 0.0 for day, x in expected.items() if isinstance(x, Real) and x < 0}
        if node.get("class") != "fit":
            return node
        fit = node["fields"]["dict"]
        state = _fields_of(fit["state"])
        experience = _fields_of(fit.pop("experience", None))
        fit["latest"], fit["returns"] = state.pop("latest", None), state.pop("best_returns", None)
        records = [_fields_of(record) for record in fit["history"]["tuple"]]
        fit["log"] = experience.get("log")
        if records[-1].get("steps") is not None:
            fit["returns"] = experience.get("returns")
        if fit["state"] and fit["state"]["class"] == "search":
            # It held positions in a list of stages. The history has their names.
            rounds = Counter(record.get("stage") for record in records if record.get("stage"))
            fit["state"] = {"dict": {name: {"tuple": ["level"] * n} for name, n in rounds.items()}}
        return node

    return json.loads(json.dumps(header), object_hook=moved)


def _from_version_4(header: Header) -> Header:
    def updated(node: Header) -> Header:
        # There were only two forms of LP to choose from.
        if node.get("class") == "guidance":
            wins = _fields_of(node).pop("smoothed_wins", {"tuple": []})["tuple"]
            _fields_of(node)["winners"] = {"tuple": ["smoothed" if w else "hard" for w in wins]}
        if node.get("class") == "coupled-policy":
            # Its tables were numbered by which parts were one object, and the file does not say
            # that. They follow from the prices and the parts, so the policy works them out again.
            _fields_of(node).update(keys=None, values=None, part_scores=None)
        if node.get("class") == "fit" and header.get("agent", {}).get("class") == "adaptive-falp":
            # It held the outcome of each stage's rounds. A further fit starts the new list again.
            fit = _fields_of(node)
            fit["state"] = fit["state"] and _instance("pipeline-state", waiting={"tuple": []})
        return node

    if header.get("agent", {}).get("class") in ("falp", "self-guided-falp", "policy-guided-falp"):
        _name_the_method(header)
    # Every array was a member of its own.
    return json.loads(json.dumps(header), object_hook=updated) | {"layout": {}}


def _name_the_method(header: Header) -> None:
    """Any of five settings selected the paper's method, which now takes `paper=True`."""
    agent, fit = _fields_of(header["agent"]), _fields_of(header["fit"])
    selecting = "features", "bandwidth", "relevance", "constraints", "joint"
    if header["agent"]["class"] == "falp" or not any(map(agent.get, selecting)):
        return
    agent["paper"] = True
    # They did not select the paper's features and sizes, so the agent keeps those that it had.
    plan = _fields_of(fit.get("plan"))
    if '"class": "one-hot"' in json.dumps(fit["policy"]):
        agent["features"] = "one-hot"
    elif plan.get("batch_size"):
        agent["n_features"] = plan["n_features"]
    agent["n_constraints"] = plan.get("n_constraints", agent.get("n_constraints"))


def _fields_of(instance: Header | None) -> Header:
    return {} if instance is None else instance["fields"]["dict"]


def _instance(tag: str, **fields: Any) -> Header:
    return {"class": tag, "fields": {"dict": fields}}


_MIGRATIONS = {1: _from_version_1, 2: _from_version_2, 3: _from_version_3, 4: _from_version_4}


def as_priced_in(header: Header, problem: Problem) -> Problem:
    """In version 1, an agent's own discount also repriced inventory's orders."""
    if header.get("discount_prices_orders") and isinstance(problem.model, InventoryModel):
        return describe(replace(problem.model))
    return problem
