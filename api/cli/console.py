"""What the subcommands share."""

import argparse
import sys
from typing import Any, TypeAlias

Commands: TypeAlias = "argparse._SubParsersAction[Any]"


def say(message: str) -> None:
    """Report on standard error, which leaves standard output to the results."""
    print(message, file=sys.stderr, flush=True)
