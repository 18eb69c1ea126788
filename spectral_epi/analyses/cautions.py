"""Warnings about a model that need no solving."""

from __future__ import annotations

from ..engine.problem import Problem


def cautions(problem: Problem) -> list[str]:
    found = [
        f"{curve.term.key} has a jump or kink that it did not declare, located at age {', '.join(f'{age:.10g}' for age in curve.undeclared[:8])}."
        for curve in problem.curves
        if curve.undeclared
    ]
    host = problem.host
    if problem.conserved and host.fertility and host.growth_rate <= host.growth_error:
        found.append(
            "The host does not grow. The verdicts hold for a host at its stable age profile; that they carry over to "
            "other age profiles (the stability principle) is proved only for a growing host."
        )
    return found
