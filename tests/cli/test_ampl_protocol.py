"""Binary .nl files, bounds that cross, bound multipliers, AMPL's flags, and Pyomo's newer interface."""

import gzip
import random
import struct
import warnings

import casadi as ca
import pyomo.environ as pyo
import pytest
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.contrib.solver.common.results import TerminationCondition
from pyomo.contrib.solver.solvers.asl_sol_reader import parse_asl_sol_file

import scenarist as sc
import scenarist.pyomo
from scenarist.cli import ampl

from support.nl_texts import nl_file

# max −(x − 3)² − (w − 1)² − z, with w = 2y + x², x + y ≤ 4, and 0 ≤ z ⊥ z − 2 ≥ 0. Each item has the codes
# of its parts in the module `struct`; "o" is an operator's, and "N" stands for a name.
ITEMS = [
    ("S", "iiN", 0, 1, b"rank"), ("", "ii", 1, 7), ("S", "iiN", 5, 1, b"scale"), ("", "id", 0, 0.5),
    ("V", "iii", 3, 1, 0), ("", "id", 1, 2), ("o", "o", 5), ("v", "i", 0), ("s", "h", 2),
    ("C", "i", 0), ("n", "d", 0), ("C", "i", 1), ("l", "i", -2),
    ("O", "ii", 0, 1), ("o", "o", 16), ("o", "o", 54), ("", "i", 2),
    ("o", "o", 77), ("o", "o", 1), ("v", "i", 0), ("n", "d", 3),
    ("o", "o", 77), ("o", "o", 1), ("v", "i", 3), ("n", "d", 1),
    ("d", "i", 1), ("", "id", 0, 1), ("x", "i", 1), ("", "id", 1, 5),
    ("r", ""), ("1", "d", 4), ("5", "ii", 1, 3), ("b", ""), ("0", "dd", -9, 9), ("3", ""), ("2", "d", 0),
    ("k", "i", 2), ("", "i", 1), ("", "i", 2),
    ("J", "ii", 0, 2), ("", "id", 0, 1), ("", "id", 1, 1), ("J", "ii", 1, 1), ("", "id", 2, 1),
    ("G", "ii", 0, 1), ("", "id", 2, -1),
]  # fmt: skip


def binary(letter="b", order="<"):
    header = f"{letter}3 1 1 0\n 3 2 1 0 0\n 0 1 1\n 0 0\n 0 2 0\n 0 0 {1 if order == '<' else 2} 1\n"
    data = f"{header} 0 0 0 0 0\n 3 1\n 0 0\n 0 0 1 0 0\n".encode()
    for key, codes, *values in ITEMS:
        data += key.encode()
        for code, value in zip(codes.replace("o", "i" if letter == "b" else "h"), values, strict=True):
            data += (
                struct.pack(order + "i", len(value)) + value
                if code == "N"
                else struct.pack(order + code, value)
            )
    return data


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("letter", "bz")
def test_a_binary_file_with_every_kind_of_segment(write, letter, order, pack):
    result = sc.solve(sc.read(write(pack(binary(letter, order)))))
    assert result.x == pytest.approx([3, -4, 2])
    assert result.objective == pytest.approx(-2)


def test_a_binary_file_that_is_cut_short_is_refused(write):
    data = binary()
    for length in range(len(data)):
        with pytest.raises(sc.InputError, match=r"model\.nl"):
            sc.read(write(data[:length]))


def test_a_damaged_binary_file_gives_a_problem_or_an_input_error(write):
    rng, refused = random.Random(0), 0
    for _ in range(500):
        data = bytearray(binary())
        data[rng.randrange(len(data))] = rng.choice([0, 1, 127, 255, *b"Sov5"])
        try:
            with warnings.catch_warnings(action="ignore"):
                sc.read(write(bytes(data)))
        except sc.InputError:
            refused += 1
    assert 100 < refused < 500


@pytest.mark.parametrize(
    ("bounds", "name"),
    [("r|3|b|3|0 2 1.9", "x1"), ("r|0 2 1.9|b|3|3", "constraint 0"), ("r|5 3 2|b|3|0 2 1.9", "x1")],
)
def test_crossed_bounds_are_infeasible_and_named(write, bounds, name):
    result = sc.solve(sc.read(write(nl_file(f"C0|v0|O0 0|v0|{bounds}", m=1))))
    assert (result.status, result.objective) == ("infeasible", None)
    assert result.message == f"No value of {name} lies between its bounds, 2 and 1.9."


def test_crossed_bounds_of_a_bilevel_program_are_infeasible(write):
    text = nl_file("S0 1 level|1 2|O0 0|v0|O1 0|o77|v1|b|0 2 1|3").replace(" 2 0 1 ", " 2 0 2 ")
    assert sc.solve(sc.read(write(text))).status == "infeasible"


@pytest.mark.parametrize(("lower", "upper"), [(0.1 + 0.2, 0.3), (0.1 + 0.2 - 0.3, 0), (1e9 + 1e-6, 1e9)])
def test_bounds_that_cross_by_rounding_are_equal(write, lower, upper):
    x = ca.SX.sym("x")
    problems = [
        sc.read(write(nl_file(f"O0 0|v0|b|0 {lower!r} {upper!r}", n=1))),
        sc.read(write(nl_file(f"C0|v0|O0 0|v0|r|0 {lower!r} {upper!r}|b|3", n=1, m=1))),
        sc.MPCC(x, x, x_lower=lower, x_upper=upper),
        sc.TwoStageQP(c=[1], x_lower=lower, x_upper=upper, d=[1]),
        sc.TwoStageQP(c=[1], d=[1], y_lower=lower, y_upper=upper),
    ]
    for problem in problems:
        assert sc.solve(problem).objective == pytest.approx(upper)


def bounded_model(sense):
    """The objective changes by 2 per unit of x's lower bound, by −4 of y's upper, and by 3 of the fixed z."""
    model = pyo.ConcreteModel()
    model.x, model.y = pyo.Var(bounds=(1, None)), pyo.Var(bounds=(-5, 1))
    model.z, model.w = pyo.Var(bounds=(2, 2)), pyo.Var(bounds=(-9, 9))
    cost = model.x**2 + (model.y - 3) ** 2 + 3 * model.z + model.w**2
    model.goal = pyo.Objective(expr=sense * cost, sense=pyo.minimize if sense > 0 else pyo.maximize)
    model.floor = pyo.Constraint(expr=2 * model.w >= 1)
    return model


@pytest.mark.parametrize("sense", [1, -1], ids=["minimise", "maximise"])
def test_pyomo_gets_bound_multipliers_with_ipopts_signs(solver, sense):
    model = bounded_model(sense)
    model.ipopt_zL_out, model.ipopt_zU_out = (pyo.Suffix(direction=pyo.Suffix.IMPORT) for _ in range(2))
    solver.solve(model)
    variables = model.x, model.y, model.z, model.w
    assert [sense * model.ipopt_zL_out[v] for v in variables] == pytest.approx([2, 0, 3, 0])
    assert [sense * model.ipopt_zU_out[v] for v in variables] == pytest.approx([0, -4, 0, 0])


def test_pyomo_is_told_that_crossed_bounds_are_infeasible(solver):
    model = bounded_model(1)
    model.x.bounds = 2, 1.9
    outcome = solver.solve(model, load_solutions=False)
    assert outcome.solver.termination_condition == pyo.TerminationCondition.infeasible


@pytest.mark.parametrize("sense", [1, -1], ids=["minimise", "maximise"])
def test_pyomos_newer_interface(sense):
    model, newer = bounded_model(sense), SolverFactory("scenarist")
    assert isinstance(newer, scenarist.pyomo.Scenarist)
    results = newer.solve(model, solver_options={"tol": 1e-8}, time_limit=100)
    assert sense * results.incumbent_objective == pytest.approx(11.25)
    assert [model.x.value, model.w.value] == pytest.approx([1, 0.5])
    assert sense * results.solution_loader.get_duals()[model.floor] == pytest.approx(0.5)
    assert sense * results.solution_loader.get_reduced_costs()[model.y] == pytest.approx(-4)

    lenient = {"raise_exception_on_nonoptimal_result": False, "load_solutions": False}
    assert (
        newer.solve(model, time_limit=0, **lenient).termination_condition == TerminationCondition.maxTimeLimit
    )
    with pytest.raises(sc.InputError, match="speed is not an option"):
        newer.solve(model, solver_options={"speed": 11})
    model.x.bounds = 2, 1.9
    assert "nfeasible" in newer.solve(model, **lenient).termination_condition.name


TWO_OBJECTIVES = nl_file("O0 0|v0|O1 1|v0|b|0 -1 2", n=1).replace(" 1 0 1 ", " 1 0 2 ")


@pytest.mark.filterwarnings("ignore::scenarist.InputWarning")
@pytest.mark.parametrize(
    ("words", "objno", "x"),
    [
        ("{} -AMPL", 0, -1),
        ("-s {}", 0, -1),
        ("-e -s {} version OBJNO=2 Tol=1e-8", 1, 2),
        ("{} -AMPL objno 1 wantsol=1", 0, -1),
    ],
)
def test_ampls_flags_and_keywords(write, words, objno, x):
    path = write(TWO_OBJECTIVES)
    arguments = [word.format(path.with_suffix("")) for word in words.split()]
    assert ampl.is_call(arguments)
    ampl.answer(arguments)
    with path.with_suffix(".sol").open() as file:
        solution = parse_asl_sol_file(file)
    assert (solution.objno, solution.solve_code, solution.primals) == (objno, 0, [x])


def test_an_objective_that_the_file_lacks_is_refused(write):
    with pytest.raises(sc.InputError, match="objno: expected 0 to 2"):
        ampl.answer([str(write(TWO_OBJECTIVES)), "-AMPL", "objno=3"])


@pytest.mark.parametrize(("flag", "text"), [("-?", "usage:"), ("-=", "objno"), ("-v", "Scenarist 0.")])
def test_ampls_questions_are_answered(capsys, flag, text):
    assert ampl.is_call([flag])
    ampl.answer([flag])
    assert text in capsys.readouterr().out
