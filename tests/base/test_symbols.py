"""Results can be printed on a stream that is not UTF-8."""

import io
import sys

import pytest

import spectral_epi as epi
from spectral_epi.base.symbols import spelled_out
from spectral_epi.cli import main
from spectral_epi.features.conditions.conditions import _THEOREMS


def test_symbols_are_spelled_out():
    assert (
        spelled_out("y*(ω) ≤ exp(-γω) λ1 ∫η Δ, café")
        == "y*(omega) <= exp(-gamma omega) lambda1 integral eta Delta, café"
    )
    assert all(spelled_out(name + statement).isascii() for _, name, statement in _THEOREMS)


def test_results_print_in_cp1252(constant, unbounded):
    assert b"beta(a, sigma) N(sigma) >= gamma" in repr(epi.conditions(constant)).encode("cp1252")
    assert b"Re z <= " in repr(unbounded).encode("cp1252")


@pytest.mark.parametrize(("encoding", "sign"), [("cp1252", "±"), ("ascii", "+/-")])
def test_a_command_spells_what_its_stream_lacks(monkeypatch, tmp_path, encoding, sign):
    main(["examples", "sir_constant", str(tmp_path / "β.toml")])
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(written := io.BytesIO(), encoding))
    assert main(["conditions", "--all-digits", str(tmp_path / "β.toml")]) == 0
    text = written.getvalue().decode(encoding)
    assert "\nbeta: SIR" in text and sign in text and "\\" not in text
