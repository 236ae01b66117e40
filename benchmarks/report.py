"""The self-contained HTML report."""

from importlib import resources
from pathlib import Path

import jinja2
import pandas as pd

from falp.agents.storage.files import write_text
from falp.benchmarks import figures
from falp.benchmarks.results import Cells, by_problem, problem_name, sign_of, summary
from falp.tools.output import data_url


def write_report(records: Cells, failures: Cells, frame: pd.DataFrame, path: Path) -> None:
    problems = []
    for name, group in by_problem(records).items():
        rows = frame[frame["instance"] == name]
        problems.append(
            {
                "name": name,
                "inventory": sign_of(group[0]) < 0,
                "table": summary(rows).drop(columns="instance"),
                "comparison": data_url(figures.comparison(group, rows)),
                "policies": group[0]["policy_map"] and data_url(figures.policies(group)),
            }
        )
    template = (resources.files(__package__) / "report.html").read_text(encoding="utf-8")
    page = jinja2.Template(template, autoescape=True).render(
        problems=problems,
        failures=[
            (problem_name(record), record["settings"], record["error"]) for record in failures
        ],
        machines=frame[["processor", "versions"]].drop_duplicates().values if records else [],
    )
    write_text(path, page)
