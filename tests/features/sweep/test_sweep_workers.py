"""Local processes, executors, and a real Dask cluster on loopback."""

import itertools
import json
import multiprocessing
import socket
import subprocess
import sys
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import contextmanager, suppress

import pytest

import spectral_epi as epi
from spectral_epi.cli import main
from spectral_epi.features.sweep.journal import Journal
from tests.features.sweep.helpers import Inline, deadly, read_rows, sir, write_model

GRID = {"gamma": [1, 2, 3, 4, 5, 6, 7, 8]}
ONE_DEATH = ["ok", "ok", "failed", "ok", "ok", "ok", "ok", "ok"]

SCRIPT = """
import os, numpy as np, spectral_epi as epi
print("started", flush=True)
def recovery(a, gamma):
    if gamma == 2:
        print("noise")
        assert os.environ["OMP_NUM_THREADS"] == "1"
    return gamma * np.ones_like(a)
model = epi.Model(["S", "I", "R"], ["I"], epi.Population(10), {"foi": epi.Force("I", lambda a, b: 0.2)},
                  {"S -> I": "foi", "I -> R": recovery}, {"gamma": 1})
print(*epi.sweep(model, {"gamma": [1, 2]}, workers=2)["r0"])
"""


@pytest.fixture(scope="module")
def expected():
    return pytest.approx(epi.sweep(sir(), GRID, executor=Inline())["r0"], abs=1e-10)


@pytest.mark.slow
def test_a_script_with_lambdas_needs_no_main_guard(tmp_path, monkeypatch, expected):
    monkeypatch.setenv("OMP_NUM_THREADS", "4")
    (tmp_path / "script.py").write_text(SCRIPT)
    run = subprocess.run([sys.executable, "-W", "error", "script.py"], cwd=tmp_path, capture_output=True, text=True)
    started, numbers = run.stdout.splitlines()
    assert started == "started" and list(map(float, numbers.split())) == pytest.approx(expected.expected[:2])


@pytest.mark.slow
def test_a_point_that_kills_its_worker_is_the_only_one_lost():
    result = epi.sweep(deadly(), GRID, workers=1)
    assert list(result["status"]) == ONE_DEATH and "signal 9" in result.rows[2]["message"]


@pytest.mark.slow
def test_a_model_that_cannot_be_pickled_runs_here(expected):
    lock = threading.Lock()
    model = sir(lambda a, gamma: gamma + lock.locked())
    with pytest.warns(UserWarning, match="cannot be pickled.*on one core"):
        assert epi.sweep(model, GRID)["r0"] == expected
    with ThreadPoolExecutor(3) as threads:
        assert epi.sweep(model, GRID, executor=threads)["r0"] == expected
    with pytest.raises(epi.ModelError, match="cannot be sent"):
        epi.sweep(model, GRID, executor=Inline())


def test_a_function_that_means_something_else_in_a_worker_runs_here(tmp_path, monkeypatch, expected):
    (tmp_path / "my_rates.py").write_text("GAMMA = 1\ndef recovery(a):\n    return GAMMA + 0 * a\n")
    monkeypatch.syspath_prepend(tmp_path)
    import my_rates

    my_rates.GAMMA = 2
    with pytest.warns(UserWarning, match="other values in a worker"):
        result = epi.sweep(sir(my_rates.recovery), {"beta": [0.2]})
    assert result["r0"][0] == pytest.approx(expected.expected[1])


@pytest.mark.slow
def test_a_process_pool_is_left_open_and_its_breaking_is_survived(expected):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        assert epi.sweep(sir(), GRID, executor=pool)["r0"] == expected
        with pytest.warns(UserWarning, match="broke the process pool"):
            assert list(epi.sweep(deadly(), GRID, executor=pool)["status"]) == ONE_DEATH


def test_the_points_that_a_dying_worker_held_are_not_blamed():
    class Dying(Inline):
        """Its worker dies at gamma = 3, with all the tasks that it is given until the next result is fetched."""

        dead = False

        def submit(self, function, job, points):
            self.dead |= (3,) in points
            future = super().submit(function, job, points)
            dead, fetch = self.dead, future.result

            def result():
                self.dead = False
                if dead:
                    raise RuntimeError("the worker died")
                return fetch()

            future.result = result
            return future

    executor = Dying()
    result = epi.sweep(sir(), {"gamma": [1, 2, 3, 4, 5, 6]}, executor=executor, workers=1)
    assert list(result["status"]) == ONE_DEATH[:6]
    assert executor.runs.count([(1,)]) == 1 and executor.runs.count([(3,)]) == 2  # singly, and then alone


def test_an_executor_that_is_shut_down_fails_no_point(tmp_path):
    with ThreadPoolExecutor(1) as threads:
        pass
    with pytest.raises(epi.ModelError, match="stopped working with 8 points"):
        epi.sweep(sir(), GRID, executor=threads, output=tmp_path / "rows.csv")
    assert read_rows(tmp_path / "rows.csv") == []


@contextmanager
def local_cluster(workers, **options):
    import dask
    from distributed import LocalCluster

    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0, "distributed.deploy.lost-worker-timeout": "1h"}),
        LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            host="127.0.0.1",
            protocol="tcp://",
            scheduler_port=0,
            dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False},
            **options,
        ) as cluster,
    ):
        yield cluster


@pytest.fixture(scope="module")
def cluster():
    with local_cluster(2) as cluster:
        yield cluster


@pytest.mark.slow
def test_the_command_on_dask(cluster, tmp_path, capsys):
    path = write_model(tmp_path)
    words = ["sweep", str(path), "--grid", "beta=1:3:3", "--json", "--scheduler", cluster.scheduler_address]
    before = cluster.scheduler.n_tasks
    assert main(words) == 0 and cluster.scheduler.n_tasks > before
    bound = epi.analyze(epi.load(path).with_parameters(beta=3)).endemic[0].spectrum.bound.value
    assert json.loads(capsys.readouterr().out)["points"][2]["spectral_bound"]["value"] == pytest.approx(bound, abs=1e-9)


@pytest.mark.slow
def test_dask_workers_need_no_files_and_may_die(cluster, tmp_path):
    from distributed import Client

    model = epi.load(write_model(tmp_path))
    for path in tmp_path.iterdir():
        path.unlink()
    with Client(cluster.scheduler_address, set_as_default=False) as client:
        assert epi.sweep(model, GRID, executor=client.get_executor()).converged
        result = epi.sweep(deadly(), GRID, executor=client, workers=1)
        with suppress(TimeoutError):  # a worker that is still restarting is slow to close
            client.wait_for_workers(2, timeout=60)
    assert list(result["status"]) == ONE_DEATH and "KilledWorker" in result.rows[2]["message"]


@pytest.mark.slow
def test_a_sweep_stops_when_no_dask_worker_comes_back(tmp_path, monkeypatch):
    from distributed import Client

    monkeypatch.setattr("spectral_epi.features.sweep.cluster._RESTART_SECONDS", 0.2)
    output, add = tmp_path / "rows.csv", Journal.add
    with local_cluster(1, processes=False) as cluster, Client(cluster, set_as_default=False) as client:

        def add_and_lose_the_worker(*arguments):
            add(*arguments)
            cluster.scale(0)

        monkeypatch.setattr(Journal, "add", add_and_lose_the_worker)
        with pytest.raises(epi.ModelError, match="all its workers died"):
            epi.sweep(sir(), {"gamma": range(1, 3000)}, executor=client, output=output)
    assert {row["status"] for row in read_rows(output)} == {"ok"}


@pytest.mark.slow
def test_a_result_that_dask_fails_to_fetch_is_computed_again(monkeypatch, expected):
    from distributed import Client

    fetches, gather = itertools.count(), Client._gather

    async def lose_one(*arguments, **keywords):
        if next(fetches) == 2:
            raise RuntimeError("the worker died with the result")
        return await gather(*arguments, **keywords)

    monkeypatch.setattr(Client, "_gather", lose_one)
    with local_cluster(1, processes=False) as cluster, Client(cluster, set_as_default=False) as client:
        assert epi.sweep(sir(), GRID, executor=client.get_executor())["r0"] == expected
    assert next(fetches) > 3


@pytest.mark.slow
def test_a_scheduler_that_does_not_answer(capsys):
    import dask

    with socket.socket() as reserved, dask.config.set({"distributed.comm.timeouts.connect": "0.3s"}):
        reserved.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{reserved.getsockname()[1]}"
        assert main(["sweep", "sir_constant", "--grid", "beta=1", "--scheduler", address]) == 2
    assert "no scheduler answers" in capsys.readouterr().err
