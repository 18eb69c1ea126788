import dataclasses
import json
import math
from decimal import Decimal

import numpy as np
import pytest

import spectral_epi as epi
from spectral_epi import Estimate
from spectral_epi.base.estimate import SUMMARY_DIGITS, about, digits_limited, pair_text
from spectral_epi.cli import main


def test_a_summary_shows_the_error_only_where_it_reaches_the_digits():
    with digits_limited(SUMMARY_DIGITS):
        assert str(Estimate(math.pi, 1e-10)) == "3.14159" and str(Estimate(9.9999999, 1e-12)) == "10.0000"
        assert str(Estimate(math.pi, 2e-3)) == "3.142 ± 0.003" and str(Estimate(1e-12, 1e-9)) == "0 ± 1.1e-09"
        assert str(Estimate(0.9999999, 1.2e-5)) == "1.00000 ± 0.00002"
        assert pair_text(-0.25 + 2j, 1e-9) == "-0.250000 + 2.00000i and its conjugate"
        assert pair_text(1e-8 + 2j, 1e-9) == "1.00e-08 + 2.00000i and its conjugate (error 1.0e-09)"
    assert str(Estimate(math.pi, 1e-10)) == "3.14159265359 ± 1.1e-10"


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (7.08, 0.27, "7.1 ± 0.3"),
        (0.88, 0.013, "0.880 ± 0.013"),
        (98765.4, 700, "98800 ± 800"),
        (-0.2, 3.1, "0 ± 4"),
        (-2.5e-7, 3e-10, "-2.500e-07 ± 3e-10"),
        (3.2e12, 4e10, "3.20e+12 ± 4e+10"),
        (2.5, math.inf, "2.5 ± inf"),
    ],
)
def test_a_value_ends_at_the_last_digit_of_its_error(value, error, text):
    assert str(Estimate(value, error)) == text


def test_the_printed_interval_holds_the_computed_one_and_is_little_wider():
    rng = np.random.default_rng(1)
    values = rng.choice([-1, 1], 1000) * 10 ** rng.uniform(-12, 12, 1000)
    for value, error in zip(values, abs(values) * 10 ** rng.uniform(-16, 2, 1000), strict=True):
        shown, radius = map(Decimal, str(Estimate(value, error)).split(" ± "))
        assert abs(shown - Decimal(str(value))) + Decimal(str(error)) <= radius
        assert radius <= 2 * error + 2e-11 * abs(value)


def test_a_number_shown_without_its_error_is_right_to_its_last_digit():
    rng = np.random.default_rng(0)
    values = 10 ** rng.uniform(-9, 9, 500)
    numbers = map(Estimate, values, values * 10 ** rng.uniform(-9, 1, 500))
    with digits_limited(SUMMARY_DIGITS):
        texts = [(number, show(number)) for number in numbers for show in (str, about)]
    bare = [(number, text) for number, text in texts if "±" not in text]
    assert 200 < len(bare) < 800
    for number, text in bare:
        mantissa, _, exponent = text.partition("e")
        unit = 10.0 ** (int(exponent or 0) - len(mantissa.partition(".")[2]))
        assert abs(float(text) - number.value) + number.error <= unit


def test_a_sentence_tells_a_number_from_its_threshold():
    assert [about(Estimate(value, 1e-12), 1) for value in (14, 1.00002, 0.99998)] == ["14.0", "1.00002", "0.99998"]


def test_the_finding_follows_the_verdicts():
    analysis = epi.analyze(epi.example("sir_cycles"))
    free, endemic = analysis.states

    def finding(*states, **changes):
        return " ".join(repr(dataclasses.replace(analysis, states=states, **changes)).split("\n\n")[0].split())

    assert finding(free, endemic).startswith("The infection can invade (R0 = 1.60). One endemic state was found")
    assert "It is unstable" in finding(free, endemic) and "period of about 25.0 units" in finding(free, endemic)
    undecided = finding(*(dataclasses.replace(state, verdict="undecided") for state in (free, endemic)))
    assert undecided.count("undecided") == 2 and "invade" not in undecided and "disturbances" not in undecided
    bistable = finding(*(dataclasses.replace(state, verdict="stable") for state in (free, endemic)))
    assert "cannot invade from a few cases" in bistable and "depends on the start" in bistable
    dying = dataclasses.replace(endemic, growth_rate=Estimate(-0.1, 1e-9))
    assert "population declines" in finding(free, dying) and "declines" not in finding(free, endemic)
    assert finding(free, converged=False).endswith("did not converge in full: see the warnings.")


@pytest.mark.parametrize("words", ["analyze sir_constant", "control sir_threshold --population", "check measles"])
def test_the_flag_gives_all_digits_and_leaves_json_alone(words, capsys):
    def printed(*flags):
        assert main([*words.split(), *flags]) == 0
        return capsys.readouterr().out

    assert "±" not in printed() and "±" in printed("--all-digits")
    assert json.loads(printed("--json")) == json.loads(printed("--json", "--all-digits"))
