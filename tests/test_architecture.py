import ast
import graphlib
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
# A module may import from its own layer and from those after it.
LAYERS = [
    "falp.apps.cli",
    "falp.benchmarks",
    "falp.apps.looking",
    "falp.apps.planning",
    "falp.apps.sales",
    "falp.apps.pricing",
    "falp.apps.text",
    "falp.agents.adaptive",
    "falp.agents.policy_guided",
    "falp.agents.self_guided",
    "falp.agents.falp",
    "falp.agents.lp.on_policy",
    "falp.agents.lp.flaws",
    "falp.agents.lp.corners",
    "falp.agents.lp.algorithm",
    "falp.agents.convex.agent",
    "falp.agents.baselines",
    "falp.agents.core.iterative",
    "falp.agents.core.policy_check",
    "falp.agents.core.evaluate",
    "falp.agents.from_steps",
    "falp.agents.core.training",
    "falp.agents.core.stopping_rules",
    "falp.agents.bounds.bound",
    "falp.agents.convex",
    "falp.agents.coupled",
    "falp.agents.bounds",
    "falp.agents.core.selection",
    "falp.agents.grid",
    "falp.agents.exact",
    "falp.agents.lp",
    "falp.agents.policies",
    "falp.agents.features",
    "falp.agents.core.base",
    "falp.agents.simulation",
    "falp.agents.core",
    "falp.agents.storage",
    "falp.envs.suite",
    "falp.envs.hydro_thermal",
    "falp.envs.convex",
    "falp.envs.fields",
    "falp.envs.networks",
    "falp.envs.instances",
    "falp.envs.adapters",
    "falp.envs.inventory",
    "falp.envs.option",
    "falp.envs.core",
    "falp.utils",
]


def imported(source):
    """Every dotted name that the code imports, inside functions too."""
    names = set()
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            names |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, "imports are absolute"
            names |= {f"{node.module}.{alias.name}" for alias in node.names}
    return names


def import_graph(sources):
    def module_of(name):
        return name if name in sources else name.rpartition(".")[0]

    return {n: {*map(module_of, imported(text))} & sources.keys() for n, text in sources.items()}


def circle_in(graph):
    try:
        graphlib.TopologicalSorter(graph).prepare()
    except graphlib.CycleError as error:
        return error.args[1]
    return None


@pytest.fixture(scope="module")
def graph():
    sources = {}
    for folder in ("api", "apps", "benchmarks", "agents", "envs", "utils"):
        for path in (ROOT / folder).rglob("*.py"):
            parts = path.relative_to(ROOT).with_suffix("").parts
            name = ".".join(["falp", *(part for part in parts if part not in ("api", "__init__"))])
            sources[name] = path.read_text(encoding="utf-8")
    return import_graph(sources)


def test_there_is_no_import_circle(graph):
    assert "falp.agents.core.iterative" in graph["falp.agents.adaptive.agent"]
    assert circle_in(graph) is None


def test_a_circle_through_a_function_would_be_found():
    sources = {"p.a": "from p import b", "p.b": "def late():\n    import p.a"}
    assert set(circle_in(import_graph(sources))) == {"p.a", "p.b"}


def test_imports_only_go_down(graph):
    def depth(name):
        return next(i for i, layer in enumerate(LAYERS) if f"{name}.".startswith(f"{layer}."))

    edges = [(a, b) for a in graph for b in graph[a] if a not in ("falp", "falp.__main__")]
    assert [(a, b) for a, b in edges if depth(b) < depth(a)] == []


def test_only_the_benchmark_command_imports_the_benchmarks(graph):
    users = {a for a in graph for b in graph[a] if b.startswith("falp.benchmarks")}
    assert {name for name in users if not name.startswith("falp.benchmarks")} == {
        "falp.apps.cli.benchmark"
    }


def test_the_lp_agents_know_no_particular_problem(graph):
    particular = ("falp.envs.inventory", "falp.envs.option", "falp.agents.baselines")
    exempt = ("falp.agents.baselines", "falp.agents.storage", "falp.agents.bounds.inventory")
    exempt += ("falp.agents.adaptive.option_pass",)
    general = [name for name in graph if name.startswith("falp.agents")]
    general = [name for name in general if not name.startswith(exempt)]
    assert [(a, b) for a in general for b in graph[a] if b.startswith(particular)] == []
