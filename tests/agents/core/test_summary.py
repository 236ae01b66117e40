from problems import Bumps, inventory

import falp


def test_an_agent_prints_its_method_its_stop_its_score_and_what_to_call():
    agent = falp.SelfGuidedFALP(n_features=10, n_constraints=500, iterations=2)
    assert "not fitted" in repr(agent) and "n_features=10" in repr(agent)
    agent.fit(inventory())
    acting = agent.history[agent.history[-1].best_iteration - 1]
    for text in (str(agent), agent._repr_html_()):
        assert "self-guided" in text and agent.stop_reason in text and "plot_policy" in text
        assert f"{acting.validation:,.6g}" in text
    assert len(str(agent).splitlines()) < 9


def test_an_exact_solution_prints_what_is_proved():
    stall = falp.TableModel([[[0, 1], [1, 0]]], [1, 3], discount=0.5)
    assert "average reward: 2, proved" in repr(falp.solve_exact(stall, average=True))
    assert "optimal return: 3.33333, proved" in repr(falp.solve_exact(stall))


def test_a_users_text_stays_text_in_a_notebook():
    class Marked(Bumps):
        def __repr__(self):
            return "<b>$x$</b>"

    page = falp.FALP(features=Marked())._repr_html_()
    assert "&lt;b&gt;" in page and "<b>" not in page and "$" not in page
