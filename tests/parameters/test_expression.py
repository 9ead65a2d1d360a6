import math
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pbt_mpi.errors import InputError
from pbt_mpi.parameters.expression import MAX_DEPTH, Expression

NAMES = ("lambda", "e")


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("-lambda^2", -4),
        ("2**e**2", 512),
        ("(2^e)^2", 64),
        ("2^-1 * e", 1.5),
        ("e - (lambda - 1)", 2),
        ("12 / lambda / e", 2),
        ("1e1 * e", 30),
        ("max(1, e, lambda) + min(e, abs(−1))", 4),
        ("sin(pi / 2) + ln(exp(e)) + atan2(0, 1)", 4),
        ("1 / (1 + exp(1000 * e))", 0),
    ],
)
def test_values(text, value):
    expression = Expression(text, NAMES)
    assert expression([2, 3]) == pytest.approx(value)
    assert expression(np.array([[2, 2], [3, 3]])) == pytest.approx([value, value])


formulas = st.recursive(
    st.sampled_from(["a", "b", "2.0", "0.25", "3e0"]),
    lambda inner: st.one_of(
        st.tuples(inner, st.sampled_from("+-*/"), inner).map("".join),
        inner.map("({})".format),
        inner.map("-{}".format),
        inner.map("cos({})".format),
        inner.map("({})**2".format),
    ),
    max_leaves=10,
)


@settings(derandomize=True, deadline=None, max_examples=200)
@given(formulas)
def test_agrees_with_python_and_with_its_own_text(text):
    try:
        expected = eval(text, {"a": 0.7, "b": -1.3, "cos": math.cos})
    except ArithmeticError:
        return
    expression = Expression(text, "ab")
    again = Expression(expression.text, "ab")
    assert again.text == expression.text
    assert expression([0.7, -1.3]) == again([0.7, -1.3]) == expected


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "ends too early"),
        ("2 e", "unexpected 'e'"),
        ("(e", "missing"),
        ("0,5", "unexpected ','"),
        ("lamda", "did you mean 'lambda'"),
        ("sqr(e)", "did you mean 'sqrt'"),
        ("sqrt(1, 2)", "one argument"),
        ("e.real", "unexpected"),
        ("__import__('os')", "unknown function"),
        ("2^3^2", "parentheses"),
        ("9**9**9", "no finite real value"),
        ("1e999", "too large"),
        ("(" * MAX_DEPTH + "e" + ")" * MAX_DEPTH, "nested deeper"),
        ("-" * 900 + "e", "nested deeper"),
        ("e+" * 400 + "e", "longer than"),
    ],
    ids=lambda value: value[:20],
)
def test_refusals(text, cause):
    with pytest.raises(InputError, match=cause):
        Expression(text, NAMES)


@pytest.mark.parametrize("text", ["sqrt(e)", "e^0.5", "1 / (e + 1)", "min(1, log(e))"])
@pytest.mark.parametrize("mu", [[2, -1], [[2, 2], [1, -1]]])
def test_a_value_that_is_not_finite_names_the_point(text, mu):
    with pytest.raises(InputError, match="lambda=2, e=-1"):
        Expression(text, NAMES)(mu)


def test_constants_spelling_and_pickling():
    constant = Expression("2 * pi", ())
    assert constant.is_constant
    assert constant(np.empty((0, 3))).tolist() == [2 * math.pi] * 3
    expression = Expression("+((e))^2.0", NAMES)
    assert not expression.is_constant
    assert pickle.loads(pickle.dumps(expression)) == Expression("e**2", NAMES)
    assert Expression("e+" * 240 + "e", NAMES)([0, 1]) == 241
