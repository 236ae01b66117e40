"""How an agent prints: its method, why it stopped, its score, and what to call next."""

import dataclasses
import html
from typing import Any

from falp.agents.core.fit import Fit, Record
from falp.envs.core.problem import TranslatedModel, as_given

# A setting's text is cut to this many characters, since a user's object may print at any length.
_LONGEST_SETTING = 40
# This says in words what each class of agent does, for records that name no stage.
_METHODS = {
    "FALP": "an approximate LP on sampled constraints",
    "SelfGuidedFALP": "self-guided approximate LPs",
    "PolicyGuidedFALP": "policy-guided approximate LPs",
    "SDDP": "stochastic dual dynamic programming",
    "Exact": "exact dynamic programming",
    "BaseStock": "ordering up to a level",
    "LSM": "least-squares Monte Carlo",
}


def as_text(agent: Any) -> str:
    facts = _facts(agent)
    width = max(map(len, facts)) + 1
    lines = [f"  {label + ':':<{width}} {fact}" for label, fact in facts.items()]
    return "\n".join([_heading(agent), *lines])


def as_html(agent: Any) -> str:
    left = 'style="text-align: left"'
    rows = [
        f"<tr><th {left}>{label}</th><td {left}>{_escaped(fact)}</td></tr>"
        for label, fact in _facts(agent).items()
    ]
    # Notebooks would read the text between two dollar signs as mathematics, but for these classes.
    return (
        f'<div class="tex2jax_ignore mathjax_ignore"><code>{_escaped(_heading(agent))}</code>'
        f"<table>{''.join(rows)}</table></div>"
    )


def _escaped(text: str) -> str:
    return html.escape(text).replace("$", "&#36;")


def _heading(agent: Any) -> str:
    """The call that makes the agent, with the settings that differ from their defaults."""
    settings = []
    for field in dataclasses.fields(agent) if dataclasses.is_dataclass(agent) else ():
        setting = getattr(agent, field.name, None)
        usual = type(setting) is type(field.default) and repr(setting) == repr(field.default)
        if field.init and field.repr and not usual:
            settings.append(f"{field.name}={_brief(setting)}")
    return f"{type(agent).__name__}({', '.join(settings)})"


def _brief(setting: Any) -> str:
    # A setting may be another agent, whose own first line says enough.
    text = repr(setting).split("\n")[0]
    return text if len(text) <= _LONGEST_SETTING else f"{text[: _LONGEST_SETTING - 3]}..."


def _facts(agent: Any) -> dict[str, str]:
    fit: Fit[Any, Any] | None = agent._fit
    if fit is None:
        return {"state": "not fitted", "next": "agent.fit(env)"}
    facts = {"problem": _problem(agent, fit)}
    if fit.history:
        last = fit.history[-1]
        acting = fit.best_record
        facts["method"] = _method(agent, acting)
        facts["stopped"] = _stopped(agent, last)
        facts |= _scores(agent, fit, acting)
    goal = ", average=True" if getattr(agent, "average", False) else ""
    facts["next"] = f"agent.act(obs), falp.evaluate(agent, env{goal}), falp.plot_policy(agent, env)"
    return facts


def _problem(agent: Any, fit: Fit[Any, Any]) -> str:
    problem = fit.policy.problem
    if fit.log is not None:
        return f"learned from {len(fit.log):,} steps"
    name = type(as_given(problem)).__name__
    if getattr(agent, "average", False):
        return f"{name}, for the long-run average reward"
    dates = "" if problem.horizon is None else f", {problem.horizon:,} dates"
    return f"{name}, discount {problem.discount:.6g}{dates}"


def _method(agent: Any, acting: Record) -> str:
    """An agent that tries several methods names the one whose policy it acts by."""
    known = (_METHODS[kind.__name__] for kind in type(agent).__mro__ if kind.__name__ in _METHODS)
    return acting.stage or next(known, type(agent).__name__)


def _stopped(agent: Any, last: Record) -> str:
    if agent.stop_reason is None:
        return f"finished, in {last.seconds:,.1f} s"
    count = f"{last.iteration:,} iteration{'s' * (last.iteration != 1)}"
    return f"{agent.stop_reason}, after {count} and {last.seconds:,.1f} s"


def _scores(agent: Any, fit: Fit[Any, Any], acting: Record) -> dict[str, str]:
    last = fit.history[-1]
    if acting.error is not None and acting.objective is not None:
        label = "average reward" if getattr(agent, "average", False) else "optimal return"
        return {label: f"{acting.objective:,.6g}, proved to within {acting.error:.1g}"}
    scores = {"validation": "none was made; falp.evaluate scores the policy"}
    if acting.validation is not None:
        error = "" if acting.validation_stderr is None else f" ± {acting.validation_stderr:.2g}"
        scores["validation"] = f"a return of {acting.validation:,.6g}{error}"
    # Only for a convex model is the objective a proved bound.
    if isinstance(fit.policy.problem.model, TranslatedModel) and last.objective is not None:
        scores["bound"] = f"{last.objective:,.6g}"
    if last.gap is not None:
        scores["gap"] = f"{last.gap:.2%} of the bound"
    return scores
