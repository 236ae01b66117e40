"""Bring the header of an older file up to the present format, one version at a time."""

import json
from dataclasses import replace
from typing import Any

from falp.envs.core.model import Model
from falp.envs.inventory.model import InventoryModel

FORMAT_VERSION = 2

Header = dict[str, Any]  # raw JSON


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


def _instance(tag: str, **fields: Any) -> Header:
    return {"class": tag, "fields": {"dict": fields}}


_MIGRATIONS = {1: _from_version_1}


def as_priced_in(header: Header, model: Model) -> Model:
    """In version 1, an agent's own discount also repriced inventory's orders."""
    if header.get("discount_prices_orders") and isinstance(model, InventoryModel):
        return replace(model)
    return model
