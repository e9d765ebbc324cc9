"""Formulas, against Python's own evaluation and by their refusals."""

import math
import pickle
import random

import numpy as np
import pytest

from streamhhj.errors import InputError
from streamhhj.problem.formula import Formula
from streamhhj.problem.formula_parser import MAX_LENGTH, MAX_NESTING

POINTS = np.random.default_rng(0).uniform(-2, 2, (3, 6))
PARAMETERS = {"U": 0.3, "nu_2": -1.75}
UNARY = ["sin", "cos", "tanh", "atan", "exp", "sqrt", "log", "abs", "erf"]
BINARY = ["min", "max", "hypot"]


def random_number(rng, depth):
    """Text with brackets only here and there, so that precedence decides its meaning."""
    if depth == 0:
        return rng.choice(["x", "y", "z", "t", "pi", "U", "nu_2", "2.", ".5", "1.5e-1", "3.0"])
    a, b = (random_number(rng, rng.randrange(depth)) for _ in range(2))
    return rng.choice(
        [
            *(f"{a}{operator}{b}" for operator in (" + ", " - ", "-", "*", "/")),
            f"-{a}",
            f"({a})",
            f"{a}^{rng.randint(-3, 5)}",
            f"abs({a})**{b}",
            f"{rng.choice(UNARY)}({a})",
            f"{rng.choice(BINARY)}({a}, {b})",
        ]
    )


def random_condition(rng, depth):
    if depth == 0:
        chain = [rng.choice([" < ", "<=", ">", " >= "]) for _ in range(rng.randint(1, 3))]
        return random_number(rng, 1) + "".join(sign + random_number(rng, 1) for sign in chain)
    a, b = (random_condition(rng, rng.randrange(depth)) for _ in range(2))
    return rng.choice([f"{a} and {b}", f"{a} or {b}", f"not {a}", f"({a})"])


def by_python(text, point, t):
    """Python's parser and scalar arithmetic. None where the value is not a tame real number."""
    names = vars(math) | PARAMETERS | dict(zip("xyz", map(float, point), strict=True)) | {"t": t}
    try:
        value = eval(text.replace("^", "**"), names)
    except (ArithmeticError, ValueError, TypeError):
        return None
    return None if isinstance(value, complex) or abs(value) > 1e6 else value


@pytest.mark.parametrize(
    "generate", [random_number, pytest.param(random_condition, marks=pytest.mark.slow)]
)
def test_random_formulas_agree_with_python(generate):
    rng, compared = random.Random(1), 0
    for _ in range(600):
        text = generate(rng, 5)
        for point in POINTS.T:
            expected, nudged = (by_python(text, point * s, 0.7) for s in (1, 1 + 1e-13))
            if expected is None or nudged is None or abs(nudged - expected) > 1e-10:
                continue
            (value,) = Formula(text, PARAMETERS)(point[:, None], 0.7)
            assert value == pytest.approx(expected, rel=1e-9, abs=1e-9), text
            compared += 1
    assert compared > 2500


def test_random_text_is_read_or_refused():
    rng, read = random.Random(2), 0
    pieces = [*"xyt12.e+-*/^()(),<>=!&|_'\"[]² \n", "sin", "max(", "where(", " and ", "not ", "U"]
    for _ in range(5000):
        text = "".join(rng.choices(pieces, k=rng.randint(0, 7)))
        try:
            assert np.isfinite(Formula(text, PARAMETERS, name="key")(POINTS, 0.5)).all()
            read += 1
        except InputError as error:
            assert str(error).startswith("key")
    assert 100 < read < 2500


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-x^2", -4),
        ("2*x^2 + 1", 9),
        ("2^3^2", 512),
        ("x^-2*y", 0.75),
        ("(-x)^3", -8),
        ("x^70", 2.0**70),
        ("10² + x⁻¹", 100.5),
        ("\N{MINUS SIGN}2\N{MULTIPLICATION SIGN}π\N{NO-BREAK SPACE}/ PI", -2),
        ("SIN(Pi/2) + Ln(e) + X", 4),
        ("1.5D2", 150),
        ("(x > 1) + (y > 1) - (z > 9)", 2),
        ("where(x < 0, sqrt(-x), max(x, y, 1))", 3),
        ("mod(-1, y) + floor(2.5) + atan2(0, -x)/pi", 5),
        ("x == 2 + 1e-15 AND NOT y != 3 && z ≤ 0", True),
        ("z == 1e-17", True),
        ("x == 2 + 1e-9", False),
    ],
)
def test_values(text, expected):
    formula = Formula(text)
    assert formula([[2.0], [3.0], [0.0]]) == pytest.approx([expected], rel=1e-14)
    assert formula.is_condition == isinstance(expected, bool)


@pytest.mark.parametrize(
    ("text", "degree"),
    [
        ("sin(pi*t)/U", 0),
        ("x*y^2/U - z", 3),
        ("(x*y + 1)**3 * exp(-t)", 6),
        ("pow(x, 1 + 1)", 2),
        ("where(t < 1, x^2, y)", 2),
        ("1/x", None),
        ("x^0.5", None),
        ("abs(x)", None),
        ("(x > 0)*y", None),
    ],
)
def test_degree(text, degree):
    assert Formula(text, PARAMETERS).degree == degree


def test_parameters_may_be_formulas():
    radius = Formula("sqrt(x^2 + y^2)")
    formula = pickle.loads(pickle.dumps(Formula("r*r*t + e", {"r": radius, "e": 0.25})))
    assert formula(POINTS, 2) == pytest.approx(2 * (POINTS[0] ** 2 + POINTS[1] ** 2) + 0.25)
    assert formula.variables == {"x", "y", "t"}
    assert formula.depends_on_time and not radius.depends_on_time


@pytest.mark.parametrize(
    ("text", "variables"), [("x == 0", "x"), ("y != t", "yt"), ("t == 1", "t"), ("r == 1", "xy")]
)
def test_equality_uses_only_the_variables_that_it_names(text, variables):
    assert Formula(text, {"r": Formula("hypot(x, y)")}).variables == set(variables)


def test_a_parameter_may_be_a_keyword_of_python():
    assert Formula("lambda*x", {"lambda": 2})(POINTS) == pytest.approx(2 * POINTS[0])


@pytest.mark.parametrize("count", [0, 1, 20_001])
def test_any_number_of_points(count):
    x = np.random.default_rng(3).random((count, 3)).T
    assert np.array_equal(Formula("x*z - y")(x), x[0] * x[2] - x[1])
    assert np.array_equal(Formula("2")(x), np.full(count, 2.0))
    assert Formula("x < 2")(x).dtype == bool
    assert not np.shares_memory(Formula("x")(x), x)


def test_formulas_up_to_the_limits_work():
    terms = MAX_LENGTH // 8
    assert Formula("+".join(["1.000*x"] * terms))(POINTS) == pytest.approx(terms * POINTS[0])
    horner = "1 + x*(" * MAX_NESTING + "1" + ")" * MAX_NESTING
    assert Formula(horner)([[0.5], [0], [0]]) == pytest.approx([2])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "empty"),
        ("2x", r"2\*x"),
        ("0,5*x", "point"),
        ("U(1 - y)", r"U\*\("),
        ("u*y", "Did you mean 'U'"),
        ("sin(t/T)", "unknown name 'T'"),
        ("sqr(x)", "Did you mean 'sqrt'"),
        ("sin(x, y)", "takes 1 argument,"),
        ("(x + 1", "not closed"),
        ("x = 1", "=="),
        ("x[0]", "x, y and z"),
        ("x < 1 and 2", "needs a condition"),
        ("1/0", "not finite"),
        ("1e999", "finite"),
        ("nan", "finite"),
        ("9^9^9^9", "not finite"),
        ("__import__('os').getcwd()", "unknown function"),
        ("x.__class__", "unexpected"),
        ("lambda: 0", "unknown name"),
        pytest.param("x+" * MAX_LENGTH + "x", "limit", id="long"),
        pytest.param("(" * (MAX_NESTING + 1) + "x" + ")" * (MAX_NESTING + 1), "limit", id="deep"),
        pytest.param("-" * 5000 + "x", "limit", id="signs"),
        pytest.param("x^" * 5000 + "x", "limit", id="tower"),
        pytest.param("x>0 or x>0 and not 1<1+2*-sin(" * 99, "limit", id="every operator"),
    ],
)
def test_refusals_name_the_key(text, message):
    with pytest.raises(InputError, match=rf"^fluid\.force.*{message}"):
        Formula(text, PARAMETERS, name="fluid.force")


def test_value_that_is_not_finite_names_the_point():
    with pytest.raises(InputError, match=r"fluid\.drag is not finite.* at x = -1\."):
        Formula("sqrt(x)", name="fluid.drag")([[1, -1], [0, 0], [0, 0]])


@pytest.mark.parametrize("parameters", [{"x": 1}, {"a b": 1}, {"a": math.nan}, {"a": "1"}])
def test_bad_parameters(parameters):
    with pytest.raises(InputError, match=r"parameters\."):
        Formula("1", parameters)
