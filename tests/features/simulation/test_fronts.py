"""Campaigns on a window of ages, whose limits meet the jumps that earlier ones have left."""

import numpy as np
import pytest

import spectral_epi as epi


def never_reached(times, campaigns, window, share, life):
    """The share of a host with one life span, and no deaths before it, that no campaign has moved."""
    shares = []
    for now in times:
        held = campaigns[campaigns < now]
        edges = np.unique(np.clip(np.r_[0, life, np.add.outer(now - held, window).ravel()], 0, life))
        ages = (edges[1:] + edges[:-1])[:, None] / 2 - (now - held)
        shares.append((1 - share) ** ((window[0] < ages) & (ages < window[1])).sum(axis=1) @ np.diff(edges) / life)
    return np.array(shares)


@pytest.mark.parametrize(("period", "share"), [(2, 0.6), (1.9, 1.0)])
def test_a_campaign_takes_the_right_people_next_to_an_earlier_one_s_edge(period, share):
    model = epi.Model(
        ["S", "I", "R"],
        ["I"],
        epi.Population(max_age=20),
        {"foi": epi.Force("I", kernel=1)},
        {"S -> I": "foi", "I -> R": 10},
        period=period,
        campaigns={"S -> R": {"times": [0.5], "shares": [f"{share} * between(a, 1, 5)"]}},
    )
    run = epi.simulate(model, 7, start={"S": "stable"}, times=np.arange(1.0, 8))
    error = np.abs(run.prevalence["S"] - never_reached(run.time, np.arange(0.5, 7, period), (1, 5), share, 20))
    assert run.converged and (error <= run.prevalence_error["S"]).all() and error.max() < 1e-7
    assert run.population == pytest.approx(run.population[0], rel=1e-10)


def test_treatment_of_a_window_of_ages_agrees_with_a_march_along_the_cohorts():
    def marched(cells):
        """Each cell is a year over `cells` wide, and moves on by one in a step. The order is two."""
        step, ages = 1 / cells, (np.arange(10 * cells) + 0.5) / cells
        infected = np.full(len(ages), 0.3)

        def acted(values, force, time):
            level = force / (force + 0.2)
            return level + (values - level) * np.exp(-(force + 0.2) * time)

        def moved(values, force):
            return np.r_[acted(0.0, force, step / 2), acted(values[:-1], force, step)]

        for k in range(4 * cells):
            if k % cells == cells // 2:
                infected = infected * (1 - 0.8 * ((ages > 2) & (ages < 4)))
            infected = moved(infected, 1.5 * (infected.mean() + moved(infected, 1.5 * infected.mean()).mean()) / 2)
        return infected.mean()

    model = epi.Model(
        ["S", "I"],
        ["I"],
        epi.Population(max_age=10),
        {"foi": epi.Force("I", kernel=1.5)},
        {"S -> I": "foi", "I -> S": 0.2},
        period=1,
        campaigns={"I -> S": {"times": [0.5], "shares": ["0.8 * between(a, 2, 4)"]}},
    )
    run = epi.simulate(model, 4, start={"S": "0.7 * stable", "I": "0.3 * stable"})
    error = abs(run.prevalence["I"][-1] - (4 * marched(400) - marched(200)) / 3)
    assert run.converged and error <= min(run.prevalence_error["I"][-1], 1e-6)
