"""The .nl reader, and `scenarist STUB -AMPL` under real Pyomo."""

import gzip
import json
import math
import random
import warnings

import pyomo.environ as pyo
import pytest
from pyomo import mpec

import scenarist as sc

from support.commands import run_cli
from support.nl_texts import MODEL, nl_file

A, B = 0.3, 1.7  # the values at which v0 and v1 are fixed
# By operator code: the function of one operand, and the value at (A, B) for two.
UNARY = {15: abs, 16: lambda a: -a, 37: math.tanh, 38: math.tan, 39: math.sqrt, 40: math.sinh, 41: math.sin}
UNARY |= {42: math.log10, 43: math.log, 44: math.exp, 45: math.cosh, 46: math.cos, 47: math.atanh}
UNARY |= {49: math.atan, 50: math.asinh, 51: math.asin, 53: math.acos, 77: lambda a: a * a}
UNARY |= {79: lambda a: 1 / (1 + math.exp(-a))}
BINARY = {0: A + B, 1: A - B, 2: A * B, 3: A / B, 5: A**B, 6: 0, 48: math.atan2(A, B), 76: A**B, 78: A**B}
# Logical expressions, and whether each holds.
CONDITIONS = {"o22|v0|v1": 1, "o23|v1|v0": 0, "o24|v0|v0": 1, "o28|v0|v1": 0, "o29|v1|v0": 1, "o30|v0|v0": 0}
CONDITIONS |= {
    "o34|o22|v0|v1": 0,
    "o20|n0|o22|v0|v1": 1,
    "o21|n0|o22|v0|v1": 0,
    "o70|2|n1|n0": 0,
    "o71|2|n1|n0": 1,
}


@pytest.mark.parametrize(
    ("expression", "value"),
    [(f"o{code}|v0", apply(A)) for code, apply in UNARY.items()]
    + [(f"o{code}|v0|v1", value) for code, value in BINARY.items()]
    + [(f"o35|{condition}|v0|v1", A if holds else B) for condition, holds in CONDITIONS.items()]
    + [("o52|v1", math.acosh(B)), ("o6|v1|v0", B - A), ("o11|3|v1|v0|n1", A), ("o12|3|v0|v1|s1", B)]
    + [("o54|3|v0|v1|l4", A + B + 4), ("o2|n1.5D+01|v0", 15 * A)]
    + [("o80|v0|v1", A**B), ("o80|o16|v0|n2", -A * A), ("o79|o2|n-100|v0", 1 / (1 + math.exp(30)))],
)
def test_operators(write, expression, value):
    result = sc.solve(sc.read(write(nl_file(f"O0 0|{expression}|b|4 {A}|4 {B}"))))
    assert result.objective == pytest.approx(value, rel=1e-14)


def test_defined_variables_maximisation_start_and_names(write):
    write("größe\nflow[a b]\n", "model.col")
    write("budget\nprofit\n", "model.row")
    result = sc.solve(sc.read(write(MODEL)))
    assert result.to_dict()["x"] == pytest.approx({"größe": 3, "flow[a b]": -4})
    assert result.to_dict()["multipliers"] == pytest.approx({"budget": 0})
    assert result.history[0].objective == pytest.approx(-9 - 81)
    write("one\n", "model.col")
    with pytest.warns(sc.InputWarning, match="model.col: does not hold 2 different names"):
        assert sc.read(write(MODEL)).x_names == ("x0", "x1")


@pytest.mark.parametrize(
    ("kind", "bounds", "root", "expected"),
    [
        (1, "2 1", 0, 1),
        (1, "2 1", 3, 3),
        (2, "1 1", 3, 1),
        (2, "1 1", -3, -3),
        (0, "3", 7, 7),
        (3, "4 2", 7, 2),
    ]
    + [(3, "0 -1 2", root, expected) for root, expected in ((-5, -1), (0.5, 0.5), (5, 2), (2, 2))],
)
def test_box_complementarity(write, kind, bounds, root, expected):
    """x − root ⊥ x within its bounds, while the objective is least elsewhere."""
    body = f"C0|o1|v0|n{root}|O0 0|o77|o1|v0|n1.25|r|5 {kind} 1|b|{bounds}"
    result = sc.solve(sc.read(write(nl_file(body, n=1, m=1))))
    assert (result.status, result.x.tolist()) == ("solved", [pytest.approx(expected)])


def test_depth_has_no_limit(write):
    depth = 30_000
    body = "O0 0|" + "o0|" * depth + "o77|v0|" + "o2|n1e-4|v0|" * depth + "b|3"
    assert sc.solve(sc.read(write(nl_file(body, n=1)))).x == pytest.approx([-1.5])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (nl_file("O0 0|v0|b|3|3", discrete="0 1 0 0 0"), "integer variables are not supported.*such as x1"),
        (b"b3 1 1 0\n" + bytes(range(256)), "binary .nl file, but ends within its header"),
        (nl_file("O0 0|o13|v0|b|3|3"), r"nl:12: the operator floor \(o13\) is not supported"),
        (nl_file("O0 0|o99|v0|b|3|3"), "nl:12: the operator o99 is unknown"),
        (nl_file("F0 1 -1 gamma"), "imported functions"),
        (nl_file("S0 1 sosno|0 1|O0 0|v0|b|3|3"), "special ordered sets"),
        (nl_file("O0 0|v2|b|3|3"), "v2 is neither a variable nor defined"),
        (nl_file("O0 0|o0|v0"), "the file ends where an expression should be"),
        (nl_file("O0 0|v0"), "promises 2 variable bounds"),
        (nl_file("O0 0|nabc|b|3|3"), "'abc' is not a number"),
        (nl_file("O0 0|v0|b|3|0 1 2 3"), "nl:15: '0 1 2 3' has more words"),
        (nl_file("O0 0|v0|O0 0|v1|b|3|3"), "O0 is given twice"),
        (nl_file("C0|v0|O0 0|v0|r|5 1 2|b|3|3", m=1), "constraint 0 is paired with a bound that x1 lacks"),
        (nl_file("O0 0|v0", n=10**12), "nl:2: the header counts 1,000,000,000,000"),
        ("NAME model\n", "expected a .nl file"),
        ("", "the file ends"),
    ],
)
def test_what_is_refused(write, text, message):
    with pytest.raises(sc.InputError, match=message):
        sc.read(write(text))


def test_files_as_people_save_them(write):
    forms = [
        MODEL.replace("\n", "\r\n").encode("utf-16"),
        MODEL.replace("\n", "\t# note\n\n").encode("utf-8-sig"),
    ]
    paths = [
        *(write(form, f"é {i}.NL") for i, form in enumerate(forms)),
        write(gzip.compress(MODEL.encode()), "m.nl.gz"),
    ]
    for path in paths:
        assert sc.solve(sc.read(path)).x == pytest.approx([3, -4])


def test_mutated_files_give_a_problem_or_an_input_error(write):
    rng = random.Random(0)
    refused = 0
    for _ in range(400):
        lines = MODEL.splitlines()
        at = rng.randrange(len(lines))
        words = rng.choice([lines[at], "5 3 1", "o54", "S0 1 a"]).split()
        words[rng.randrange(len(words))] = rng.choice(
            ["", "-1", "0", "2", "1e999", "nan", "v7", "²", "9" * 30]
        )
        lines[at : at + 1] = rng.choice([[], [lines[at]] * 2, [" ".join(words)]])
        try:
            with warnings.catch_warnings(action="ignore"):
                sc.read(write("\n".join(lines)))
        except sc.InputError:
            refused += 1
    assert 200 < refused < 400


def test_the_command_line(write):
    path = write(MODEL)
    done = run_cli(
        "solve", path, "--json", "--starts", 3, "--barrier", "adaptive", "--output", path.with_suffix(".csv")
    )
    record = json.loads(done.stdout)
    assert (done.returncode, record["certificate"], record["stationarity"]) == (0, "second_order", "strong")
    assert '"x0",' in path.with_suffix(".csv").read_text()
    assert "1 rows, 2 variables" in run_cli("inspect", path).stdout
    for arguments in (
        ["solve", path, "--output", path],
        [path, "-AMPL", "speed=11"],
        [path.with_name("absent"), "-AMPL"],
    ):
        done = run_cli(*arguments)
        assert (done.returncode, done.stderr[:6]) == (2, "error:")
    assert path.read_text() == MODEL


def consumer_model():
    """Return a Pyomo model that maximises 2 log v₀ + log v₁ within a budget."""
    model = pyo.ConcreteModel()
    model.v = pyo.Var(range(2), bounds=(0, None), initialize=1)
    model.utility = pyo.Expression(expr=2 * pyo.log(model.v[0]) + pyo.log(model.v[1]))
    model.goal = pyo.Objective(expr=model.utility, sense=pyo.maximize)
    model.budget = pyo.Constraint(expr=model.v[0] + 2 * model.v[1] <= 6)
    model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    return model


def test_pyomo_gets_values_and_duals(solver):
    model = consumer_model()
    assert solver.version() is not None
    assert pyo.check_optimal_termination(solver.solve(model, options={"tol": 1e-8, "method": "argaez"}))
    assert [model.v[0].value, model.v[1].value, model.dual[model.budget]] == pytest.approx([4, 1, 0.5])


@pytest.mark.more
def test_pyomo_is_told_of_a_limit_and_of_infeasibility(solver):
    model = consumer_model()
    outcome = solver.solve(model, options={"max_iterations": 1}, load_solutions=False)
    assert outcome.solver.termination_condition == pyo.TerminationCondition.maxIterations
    model.unaffordable = pyo.Constraint(expr=model.v[0] >= 7)
    outcome = solver.solve(model, load_solutions=False)
    assert outcome.solver.termination_condition == pyo.TerminationCondition.infeasible


def test_pyomo_sends_complementarity(solver):
    """A Stackelberg leader sells half of a − c, and the follower a quarter."""
    model = pyo.ConcreteModel()
    model.leader, model.follower = pyo.Var(bounds=(0, None)), pyo.Var()
    margin = 100 - model.leader - model.follower - 20
    model.profit = pyo.Objective(expr=margin * model.leader, sense=pyo.maximize)
    model.reply = mpec.Complementarity(
        expr=mpec.complements(model.follower >= 0, model.follower - margin >= 0)
    )
    assert pyo.check_optimal_termination(solver.solve(model))
    assert [model.leader.value, model.follower.value] == pytest.approx([40, 20])
