import math
import pickle
import sys

import numpy as np
import pytest

import spectral_epi as epi
from spectral_epi import Function, Steps, models
from spectral_epi.base.estimate import supported
from spectral_epi.model.parser import parse
from spectral_epi.model.tree import differentiate, evaluate, variable


def dominant(**options):
    analysis = epi.analyze(models.sir(**{"recovery": 12, "kernel": 90, "max_age": 70, **options}))
    assert analysis.converged
    return analysis.endemic[0].spectrum.dominant.value, analysis.warnings


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("-2**2", -4),
        ("2**-1", 0.5),
        ("2**3**2", 512),
        ("8 / 4 / 2", 1),
        ("1 - 2 - 3", -4),
        ("1e3 * .5", 500),
        ("7 * days", 7 / 365.25),
        ("max(1, 3, 2) + min(4, 5)", 7),
        ("between(2, 1, 2)", 0),
        ("between(1, 1, 2) * abs(-pi)", math.pi),
        ("0 * log(-1)", 0),
    ],
)
def test_arithmetic(text, value):
    assert evaluate(parse(text, {}), {}) == pytest.approx(value)


@pytest.mark.parametrize(
    "text",
    [
        "x * exp(-x) / (1 + x**2)",
        "sqrt(x) * log(x) - tanh(x)",
        "2**x + sin(x) * cos(x)",
        "min(x, 3) + max(x, 5) * abs(-x)",
        "x**x",
    ],
)
def test_derivatives_of_expressions(text):
    tree = parse(text, {"x": variable("x")})
    slope = (evaluate(tree, {"x": 1.30001}) - evaluate(tree, {"x": 1.29999})) / 2e-5
    assert differentiate(tree, {"x": 1.3}, "x")[1] == pytest.approx(slope, rel=1e-8)


def test_every_way_to_give_a_step_gives_the_same_answer():
    expected = dominant(recovery=Steps([0, 17.3], [12, 20]))[0]
    declared = Function(lambda a: np.where(a < 17.3, 12, 20), [17.3])
    for recovery in (
        "12 + 8 * between(2 * a, 34.6, 200)",
        {"ages": np.array([0, 17.3]), "values": [12, "4 * 5"]},
        declared,
    ):
        value, warnings = dominant(recovery=recovery)
        assert value == pytest.approx(expected, abs=1e-10) and not any("declare" in warning for warning in warnings)
    value, warnings = dominant(recovery=lambda a, late: 12 if a < 17.3 else late, parameters={"late": 20})
    assert value == pytest.approx(expected, abs=1e-10) and any("17.3" in warning for warning in warnings)


def test_undeclared_jumps_and_kinks_in_python_functions_are_located():
    assert dominant(kernel=lambda a, b: 60 * (1 + (a < 35)) * (1 + (b > 33.3)))[0] == pytest.approx(
        dominant(kernel="60 * (1 + between(a, 0, 35)) * (1 + between(b, 33.3, 99))")[0], abs=1e-10
    )
    assert dominant(recovery=lambda a: 5 + abs(a - 9.1))[0] == pytest.approx(
        dominant(recovery="5 + abs(a - 9.1)")[0], abs=1e-10
    )


def test_a_named_function_can_scale_a_force():
    flows = {"S -> I": "susceptibility * foi", "I -> R": 12}
    functions = {"susceptibility": lambda a: 1 + np.exp(-a / 5)}
    model = epi.Model(list("SIR"), ["I"], epi.Population(70), {"foi": epi.Force("I", 90)}, flows, functions=functions)
    assert epi.analyze(model).endemic[0].spectrum.dominant.value == pytest.approx(
        dominant(kernel="90 * (1 + exp(-a / 5))")[0], abs=1e-10
    )


def test_functions_that_cannot_be_used_say_why():
    rng = np.random.default_rng(0)
    for recovery, words in (
        (lambda a: 9 + rng.random(np.shape(a)), "too rough"),
        (lambda: 3, "must work as f"),
        ([1, 2], "steps"),
    ):
        with pytest.raises(epi.ModelError, match=words):
            dominant(recovery=recovery)


def test_a_chebfun_is_a_rate_if_it_covers_all_ages(chebpy):
    from chebpy.bndfun import Bndfun
    from chebpy.chebfun import Chebfun
    from chebpy.utilities import Interval

    step = Chebfun([Bndfun.initconst(12.0, Interval(0, 17.3)), Bndfun.initconst(20.0, Interval(17.3, 70))])
    value, warnings = dominant(recovery=step)
    assert value == pytest.approx(dominant(recovery=Steps([0, 17.3], [12, 20]))[0], abs=1e-10)
    assert not any("declare" in warning for warning in warnings)
    with pytest.raises(epi.ModelError, match="covers only"):
        dominant(recovery=chebpy.chebfun(lambda a: 9 + a, [0, 50]))


def test_a_result_becomes_a_chebfun(chebpy, constant):
    profile = constant.endemic[0].profile["S"]
    assert profile.to_chebfun()(np.array([5.0, 41.0])) == pytest.approx(profile([5.0, 41.0]))
    assert profile.to_chebfun().sum() == pytest.approx(profile.integral())


def test_without_chebpy_the_message_names_the_extra(constant, monkeypatch):
    monkeypatch.setitem(sys.modules, "chebpy.bndfun", None)
    with pytest.raises(ImportError, match=r'pip install "\.\[chebfun\]"'):
        constant.endemic[0].profile["S"].to_chebfun()


def test_results_are_functions_and_models_are_immutable():
    model = pickle.loads(pickle.dumps(epi.example("sir_constant")))
    profile = epi.analyze(model).endemic[0].profile["S"]
    with pytest.raises(epi.ModelError, match="from 0 to 70"):
        profile(71)
    with pytest.raises(TypeError, match="with_parameters"):
        model.parameters["beta"] = 1
    assert model.with_parameters(beta=1).parameters["beta"] == 1 != model.parameters["beta"]


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (1.23456789, 2e-4, "1.2346"),
        (1234.5, 0.9, "1234"),
        (98765.4, 700, "9.9e+04"),
        (1e-9, 3e-9, "0"),
        (1 / 3, 0, "0.333333333333"),
        (-2.5e-7, 1e-10, "-2.500e-07"),
    ],
)
def test_only_supported_digits_are_printed(value, error, text):
    assert supported(value, error) == text


def test_every_public_name_exists():
    assert all(getattr(epi, name) for name in epi.__all__)


def test_estimates_work_as_numbers():
    r0 = epi.Estimate(4.0, 1e-12)
    assert (1 - 1 / r0, r0 * r0, round(r0 / 3, 2), r0 > 1, r0 <= 3, f"{r0:.1f}") == (0.75, 16, 1.33, True, False, "4.0")


@pytest.mark.parametrize("start", [1.0, 1.1, 1.5])
def test_a_pulse_of_two_days_in_a_python_function_is_found(start):
    pulse = dominant(vaccination=lambda a: 90.0 * (start <= a < start + 2 / 365))
    assert pulse[0] == pytest.approx(dominant(vaccination=f"90 * between(a, {start}, {start} + 2 / 365)")[0], abs=1e-9)
    assert abs(pulse[0] - dominant()[0]) > 0.1 and "declare" in pulse[1][0]


def test_a_parameter_that_nothing_uses_is_pointed_out():
    model = models.sir(recovery=12, kernel=1, r0=6, max_age=70, parameters={"R0": 6})
    assert "No rate uses R0" in epi.analyze(model).warnings[0]
    with pytest.raises(epi.ModelError, match="no rate uses 'R0'"):
        epi.continuation(model, "R0", (1, 2))
