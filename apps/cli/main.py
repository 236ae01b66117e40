"""The `falp` command: parse, run the subcommand, and turn errors into messages."""

import argparse
import io
import sys
import warnings
from importlib import metadata
from typing import NoReturn

from falp.apps.cli import benchmark, plan, price
from falp.apps.text import say


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message}\nSee: {self.prog} --help\n")


def main(arguments: list[str] | None = None) -> int:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a name that it cannot show is no error
    parser = _Parser(prog="falp", description="Policies and bounds by approximate linear programs.")
    parser.add_argument("--version", action="version", version=metadata.version("falp"))
    commands = parser.add_subparsers(dest="command")
    for module in (plan, price, benchmark):
        module.add_commands(commands)
    try:
        options = parser.parse_args(arguments)
        if options.command is None:
            parser.print_help()
            return 0
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_: say(f"warning: {message}")  # type: ignore[assignment]
            return int(options.run(options))
    except (ValueError, OSError) as error:
        say(f"falp: error: {error}")
        return 2
    except KeyboardInterrupt:
        say("Interrupted. A benchmark with --out keeps its finished cells, and resumes if rerun.")
        return 130
