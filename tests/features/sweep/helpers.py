"""Small models, and an executor that needs no processes."""

import csv
import os
import signal
from concurrent.futures import Executor, Future

import spectral_epi as epi

MODEL_FILE = """format = 1
compartments = ["S", "I", "R"]
infected = ["I"]
[parameters]
beta = 0.2
gamma = 1.0
[population]
max_age = 10
mortality = { file = "deaths.csv", kind = "rate" }
[forces.foi]
source = "I"
kernel = "beta"
[flows]
"S -> I" = "foi"
"I -> R" = "gamma"
"""


def sir(recovery="gamma", **parameters):
    return epi.Model(
        ["S", "I", "R"],
        ["I"],
        epi.Population(10),
        {"foi": epi.Force("I", "beta")},
        {"S -> I": "foi", "I -> R": recovery},
        {"beta": 0.2, "gamma": 1.0} | parameters,
    )


def deadly():
    """A model that kills the process that analyses it at gamma = 3."""

    def recovery(a, gamma):
        if gamma == 3:
            os.kill(os.getpid(), signal.SIGKILL)
        return gamma + 0 * a

    return sir(recovery)


def write_model(folder):
    (folder / "deaths.csv").write_text("age,mx\n0,0.02\n5,0.05\n")
    (folder / "model.toml").write_text(MODEL_FILE)
    return folder / "model.toml"


def read_rows(path):
    with open(path, newline="", encoding="utf-8") as stream:
        return list(csv.DictReader(stream))


class Inline(Executor):
    """Runs each task at once, and keeps the runs of points that it was given."""

    def __init__(self):
        self.runs = []

    @property
    def points(self):
        return sorted(point for run in self.runs for point in run)

    def submit(self, function, job, points):
        self.runs.append(points)
        future = Future()
        future.set_result(function(job, points))
        return future
