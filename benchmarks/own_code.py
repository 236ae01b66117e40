"""A user's own agents and problems, which the command line names as `module:Name`."""

import hashlib
import importlib
import os
import sys
from pathlib import Path
from typing import Any


def is_own(name: str) -> bool:
    return ":" in name


def imported(name: str, kind: str) -> Any:
    module, _, attribute = name.partition(":")
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())
    try:
        return getattr(importlib.import_module(module), attribute)
    except (ImportError, AttributeError, SyntaxError, TypeError, ValueError) as error:
        raise ValueError(
            f"{kind} {name!r} cannot be imported ({error}). Write module:Class, with the module "
            "installed or in the current folder."
        ) from error


def source_file(name: str) -> Path | None:
    """The file that defines it, if it is the user's."""
    if not is_own(name):
        return None
    imported(name, "The name")
    file = getattr(sys.modules[name.partition(":")[0]], "__file__", None)
    return Path(file) if file else None


def source_digest(*names: str) -> str | None:
    """It changes when any of their files is edited."""
    files = [file for name in names if (file := source_file(name))]
    return hashlib.sha256(b"".join(map(Path.read_bytes, files))).hexdigest()[:16] if files else None
