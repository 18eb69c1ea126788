import io
import sys
import threading

import pytest

import spectral_epi as epi
from spectral_epi.analysis import analyze
from spectral_epi.base import progress
from spectral_epi.base.progress import progress_bar


class Terminal(io.StringIO):
    def __init__(self):
        super().__init__()
        self.written = threading.Condition()

    def isatty(self):
        return True

    def flush(self):
        with self.written:
            self.written.notify_all()

    def shows(self, text, patience=20):
        with self.written:
            return self.written.wait_for(lambda: text in self.getvalue(), patience)


class Notebook(Terminal):
    __module__ = "ipykernel.iostream"

    def isatty(self):
        return False


def watch(monkeypatch, kind=Terminal, stream="stderr", delay=0.0):
    monkeypatch.setattr(sys, stream, screen := kind())
    monkeypatch.setattr(progress, "DELAY", delay)
    monkeypatch.setattr(progress, "INTERVAL", 0.005)
    return screen


@pytest.mark.parametrize(("kind", "stream"), [(Terminal, "stderr"), (Notebook, "stdout")])
def test_the_outermost_count_is_shown_and_then_wiped(monkeypatch, kind, stream):
    screen = watch(monkeypatch, kind, stream)
    with progress_bar("sweep", 4, unit="points") as advance, progress_bar("inner", 10) as inner:
        advance(1)
        inner(9)
        assert screen.shows("sweep:  25%") and screen.shows("1/4 points")
    assert "inner" not in screen.getvalue() and screen.getvalue().split("\r")[-2].isspace()


def test_analyze_names_the_step_that_is_slow(monkeypatch):
    screen, stability = watch(monkeypatch), analyze.stability

    def slow(*arguments):
        assert screen.shows("analyze: eigenvalues of state 1 of 2 [")
        return stability(*arguments)

    monkeypatch.setattr(analyze, "stability", slow)
    assert epi.analyze(epi.example("sir_constant")).converged


@pytest.mark.parametrize(
    ("kind", "delay", "shown"),
    [(Terminal, 60, True), (Terminal, 0, False), (Notebook, 0, True)],
    ids=["quick", "off", "piped"],
)
def test_silence(monkeypatch, kind, delay, shown):
    screen = watch(monkeypatch, kind, "stderr", delay)
    with progress_bar("outer", shown=shown), progress_bar("inner", 3):
        assert not screen.shows("\r", 0.05)
    assert screen.getvalue() == ""


def test_a_message_takes_the_place_of_the_line_which_returns_below_it(monkeypatch):
    screen = watch(monkeypatch)
    with progress_bar("sweep", 4):
        assert screen.shows("sweep:   0%")
        progress.print_above("a message", screen)
        assert screen.shows(" " * 79 + "\ra message\n\rsweep:   0%")
