"""An infeasible problem's message names the user's own constraints, and the values at fault."""

import pickle
import re

import casadi as ca
import cvxpy as cp
import numpy as np
import pytest
from scipy import stats

import scenarist as sc

from support.smps_texts import core_with

TRUNCATE = "Every outcome of demand must be feasible, however unlikely. Truncate its distribution"


def message(problem, **options):
    result = sc.solve(problem, **options)
    assert result.status == "infeasible"
    return result.message


def newsvendor(demands, constraints, **attributes):
    stock, sold = cp.Variable(nonneg=True, name="stock"), cp.Variable(name="sold", **attributes)
    demand, price = cp.Parameter(name="demand"), cp.Parameter(name="price")
    day = cp.Problem(cp.Maximize(price * sold - stock), [sold <= stock, *constraints(stock, sold, demand)])
    return sc.from_cvxpy(day, [stock], {demand: demands, price: sc.Discrete([3, 4])})


@pytest.mark.parametrize(
    "options", [{}, {"method": "cut-sampling"}, {"samples": 8192}, {"samples": 8192, "workers": 0}], ids=str
)
@pytest.mark.parametrize("spelling", ["attribute", "constraint"])
def test_a_normal_demand_that_goes_negative(spelling, options):
    if spelling == "attribute":
        problem = newsvendor(stats.norm(100, 30), lambda _, sold, demand: [sold <= demand], nonneg=True)
    else:
        problem = newsvendor(stats.norm(100, 30), lambda _, sold, demand: [sold <= demand, sold >= 0])
    text = message(problem, **options)
    assert "constraint 1 (`sold <= demand`)" in text
    assert ("sold ≥ 0" if spelling == "attribute" else "constraint 2 (`0.0 <= sold`)") in text
    assert re.search(r"where demand = -\d", text)
    assert TRUNCATE in text
    assert "constraint 0" not in text
    assert "price" not in text


def test_the_advice_works():
    demand = stats.truncnorm(-100 / 30, np.inf, 100, 30)
    assert (
        sc.solve(newsvendor(demand, lambda _, sold, demand: [sold <= demand], nonneg=True)).status == "solved"
    )


def test_a_demand_with_no_limit_that_must_be_met():
    text = message(newsvendor(stats.lognorm(0.3, scale=100), lambda _, sold, demand: [sold >= demand]))
    assert "constraint 0 (`sold <= stock`), constraint 1 (`demand <= sold`), where demand = " in text
    assert TRUNCATE in text


def test_a_bounded_distribution_is_named_at_its_worst_with_no_advice_to_truncate():
    text = message(
        newsvendor(stats.uniform(0, 100), lambda stock, sold, demand: [sold >= demand, stock <= 90])
    )
    assert "constraint 2 (`stock <= 90.0`); constraint 0" in text
    assert "demand = 100." in text
    assert "Truncate" not in text


@pytest.mark.parametrize("method", ["extensive", "lshaped"])
def test_two_scenarios_that_conflict_in_one_entry_of_a_matrix(method):
    plan, target = cp.Variable((2, 3), name="plan"), cp.Parameter((2, 3), name="target")
    targets = np.zeros((3, 2, 3))
    targets[:, 1, 0] = 4, 5, 7
    model = cp.Problem(cp.Minimize(0), [cp.abs(plan - target) <= 1])
    for problem in (
        built := sc.from_cvxpy(model, [plan], {target: targets}),
        pickle.loads(pickle.dumps(built)),
    ):
        text = message(problem, method=method)
        assert re.search(r"constraint 0\[1,0\] \(.*\) in scenario 0, where target\[1,0\] = 4;", text)
        assert "in scenario 2, where target[1,0] = 7." in text


def test_rows_and_bounds_of_smps_keep_their_names(smps):
    folder = smps(core_with("BOUNDS\n UP B X 12").replace(" L  DEMAND", " G  DEMAND"))
    assert message(sc.read(folder)).endswith(
        "The conflict is in: X ≤ 12; row STOCK, row DEMAND in scenario 1, where h_lower[DEMAND] = 20."
    )


def test_a_conflict_within_the_first_stage():
    rows = {"A": [[1, 1, 0], [0, 1, 1], [1, 0, 0]], "b_lower": [5, 0, -np.inf], "b_upper": [9, 9, 1]}
    problem = sc.TwoStageQP(c=[1, 1, 1], x_upper=3, d=[1], **rows)
    assert message(problem).endswith("The conflict is in: row b0, row b2, x1 ≤ 3.")


def test_a_conflict_that_only_integers_have():
    rows = {"A": [[1, 1], [2, -2]], "b_lower": [0, 1], "b_upper": [9, 1]}
    text = message(sc.TwoStageQP(c=[1, 1], x_upper=9, integer=True, d=[1], **rows))
    assert text.startswith("No integer first-stage decision")
    assert text.endswith("The conflict is in: row b1.")


def test_a_complementarity_problem_names_its_rows():
    M, q = [[0, 1, 0], [-1, 0, 0], [0, 0, 1]], [[1, 2, 3], [1, -250, 3]]
    text = message(sc.StochasticLCP(M=M, q=q, z_names=["output", "rent", "other"]))
    assert text.endswith("scenario 1. The conflict is in the rows of: rent (q = -250).")


def test_a_nonlinear_program_names_the_constraints_that_it_violates():
    x = ca.SX.sym("x", 2)
    result = sc.solve(sc.MPCC(x, x[0], [x[0] - x[1], ca.sumsqr(x)], [-5, 3], [5, np.inf], None, -1, 1, 0.5))
    assert result.status == "infeasible"
    assert result.message.endswith("The last point violates constraint 1 by 1.")


def test_a_stochastic_nonlinear_program_names_the_scenario_and_its_values():
    order, sales, price, demand = map(ca.SX.sym, ("order", "sales", "price", "demand"))

    def solved(xi, scenarios):
        rows = [order - 500, sales - order, sales - demand]
        problem = sc.StochasticMPCC(
            order, sales, xi, scenarios, None, order - 3 * sales, rows, upper=0, x_lower=0, y_lower=0
        )
        result = sc.solve(problem, method="interior")
        assert result.status == "infeasible"
        return result.message

    message = solved([price, demand], [[3, 80], [3, -7], [3, 120]])
    assert message.endswith("violates constraint 2 by 7 in scenario 1, where price = 3, demand = -7.")
    assert "truncnorm" in solved(demand, stats.norm(100, 40))


def test_a_bilevel_program_names_the_constraint_that_the_response_violates():
    x, y = ca.SX.sym("x"), ca.SX.sym("y")
    result = sc.solve(sc.Bilevel(x, y, x + y, (y - 2) ** 2, [x - 9, 5 - y], x_lower=0))
    assert result.status == "infeasible"
    assert "violates leader_constraints[1] by 3." in result.message
