"""The manual's code and commands run as they are printed, and do what the text says."""

import re
import shlex
import textwrap
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from falp.apps.cli.main import main
from falp.benchmarks.tables import Tables, filled, pages

ROOT = Path(__file__).parent.parent
pytestmark = pytest.mark.slow


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def blocks(page, language):
    """Each block's title, if it has one, and its text."""
    text = (ROOT / page).read_text(encoding="utf-8")
    found = re.findall(rf'```{language}(?: title="(.*?)")?\n(.*?) *```', text, re.S)
    return [(title, textwrap.dedent(body)) for title, body in found]


def run_page(page, shortened=("", "")):
    names = {"__name__": "manual"}
    exec("\n".join(body for _, body in blocks(page, "python")).replace(*shortened), names)
    return names


@pytest.mark.quality
def test_the_readme():
    names = run_page("README.md")
    assert 0.98 * 2050.6 < -names["limit"].value < 2050.6
    assert -names["score"].mean == pytest.approx(2050.6, rel=0.006)
    assert names["limit"].guaranteed and (names["result"].delta < 0).all()


@pytest.mark.quality
def test_the_tutorial():
    names = run_page("docs/tutorial.md", shortened=("learn(100_000)", "learn(1000)"))
    limit, score = names["limit"], names["scores"]["self-guided FALP"]
    assert limit.guaranteed and 1.02 * limit.value < score.mean < limit.value + 4 * score.stderr
    assert names["table"]["difference"]["PPO"] < 0
    assert all(Path(name).stat().st_size > 5000 for name in ("policy.png", "paths.png"))


@pytest.mark.quality
def test_the_guide_to_looking_at_a_policy():
    names = run_page("docs/looking.md")
    table = names["table"]
    assert table["difference"]["our rule"] < -4 * table["difference_stderr"]["our rule"]
    assert table["waste"]["our rule"] > table["waste"]["fitted"]
    assert -names["best"].gain == pytest.approx(6.09, abs=0.005)


def test_the_guide_to_convex_models():
    limit = run_page("docs/convex.md")["limit"]
    assert limit.guaranteed and limit.details["gap"] < 0.01 * abs(limit.value)


@pytest.mark.quality
def test_the_network_guide():
    names = run_page("docs/network-guide.md")
    assert names["ours"].mean > 1.01 * names["theirs"].mean


@pytest.mark.quality
def test_the_shop_guide():
    for name, text in blocks("docs/shop-guide.md", "csv"):
        Path(name).write_text(text)
    shown = pd.read_csv("sales.csv", index_col=0, parse_dates=True)
    days = pd.date_range(end=shown.index[0], periods=41, inclusive="left", name="date")
    earlier = np.random.default_rng(0).poisson(shown.mean(), (len(days), 2))
    pd.concat([pd.DataFrame(earlier, days, shown.columns), shown]).to_csv("sales.csv")
    orders = []
    for _, command in blocks("docs/shop-guide.md", "sh"):
        assert main([*shlex.split(command)[1:], "--out", "plan", "--jobs", "1"]) == 0
        orders.append(pd.read_csv("plan/orders.csv", index_col="product")["order"])
    empty_shelf, usual, promotion = orders
    assert usual["sourdough"] <= empty_shelf["sourdough"]
    assert usual["croissant"] in (48, 60) and promotion["croissant"] >= 120


def test_the_tables_match_the_committed_results():
    for path in pages(ROOT / "docs"):
        page = path.read_text(encoding="utf-8")
        assert filled(page, Tables(ROOT / "docs" / "results")) == page


@pytest.mark.quality
def test_the_guide_to_trusting_a_policy():
    assert run_page("docs/trust.md")["table"]["difference"]["rule"] < 0


@pytest.mark.quality
def test_the_guide_to_shared_resources():
    names = run_page("docs/coupled.md")
    assert names["limit"].guaranteed and 0.98 * names["limit"].value < names["score"].mean


def test_the_page_of_environments():
    names = run_page("docs/environments.md")
    assert names["score"].mean == pytest.approx(names["optimum"], rel=0.03)
