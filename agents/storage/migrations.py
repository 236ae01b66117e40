"""Bring the header of an older file up to the present format, one version at a time."""

import json
from dataclasses import replace
from typing import Any

from falp.envs.core.describe import describe
from falp.envs.core.problem import Problem
from falp.envs.inventory.model import InventoryModel

FORMAT_VERSION = 3

Header = dict[str, Any]  # raw JSON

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
                del values["pace"]
                values["best_returns"] = None  # they were from other paths
                values["position"] = 1  # after the first stage, whatever the problem
            case {"class": "linear-value", "fields": {"dict": values}}:
                del values["scale"]
            case {"class": "guidance"} if header["agent"]["class"] == "adaptive-falp":
                return None  # from a table's exact LP, which starts afresh each time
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


def _instance(tag: str, **fields: Any) -> Header:
    return {"class": tag, "fields": {"dict": fields}}


_MIGRATIONS = {1: _from_version_1, 2: _from_version_2}


def as_priced_in(header: Header, problem: Problem) -> Problem:
    """In version 1, an agent's own discount also repriced inventory's orders."""
    if header.get("discount_prices_orders") and isinstance(problem.model, InventoryModel):
        return describe(replace(problem.model))
    return problem
