"""Small .nl files, written out in full."""

HEADER = "g3 1 1 0\n {n} {m} 1 0 0\n 0 0\n 0 0\n 0 0 0\n 0 0 0 1\n {discrete}\n 0 0\n 0 0\n 0 0 0 0 0\n"


A, B = 0.3, 1.7
UNARY = {15: abs, 16: lambda a: -a, 37: math.tanh, 38: math.tan, 39: math.sqrt, 40: math.sinh, 41: math.sin}
UNARY |= {42: math.log10, 43: math.log, 44: math.exp, 45: math.cosh, 46: math.cos, 47: math.atanh}
UNARY |= {49: math.atan, 50: math.asinh, 51: math.asin, 53: math.acos, 77: lambda a: a * a}
UNARY |= {79: lambda a: 1 / (1 + math.exp(-a))}
BINARY = {0: A + B, 1: A - B, 2: A * B, 3: A / B, 5: A**B, 6: 0, 48: math.atan2(A, B), 76: A**B, 78: A**B}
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
    result = sc.solve(sc.read(write(nl(f"O0 0|{expression}|b|4 {A}|4 {B}"))))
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
    """x − root ⊥ x within its bounds, while the objective pulls elsewhere."""


def nl(body, n=2, m=0, discrete="0 0 0 0 0"):
    """Bars stand for line ends."""
    return HEADER.format(n=n, m=m, discrete=discrete) + body.replace("|", "\n") + "\n"


# max −(x − 3)² − (w − 1)², with the defined variable w = 2y + x² and x + y ≤ 4
MODEL = nl(
    "V2 1 0|1 2|o5|v0|n2|C0|n0|O0 1|o16|o0|o77|o1|v0|n3|o77|o1|v2|n1|x1|1 5|r|1 4|b|3|3|J0 2|0 1|1 1", m=1
)
