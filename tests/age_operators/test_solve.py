"""The solve through the ages: against dense matrices and closed forms, and the kernel against its reference."""

import os
import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from age_operators.mesh.elements import element
from age_operators.mesh.panels import Mesh
from age_operators.structured import assembly, reference, solve
from age_operators.structured.characteristic import Characteristic
from age_operators.structured.resolvent import Resolvent
from age_operators.structured.solve import TransportSolver, applied
from age_operators.structured.transport import Transport
from tests.age_operators.random_operators import random_operator, random_transport

ROOT = Path(__file__).resolve().parents[2]


def close(found, wanted):
    return found.shape == wanted.shape and np.abs(found - wanted).max() <= 1e-10 * (1 + np.abs(wanted).max())


@pytest.mark.parametrize("by_numpy", [False, True])
@pytest.mark.parametrize("seed", range(12))
def test_the_resolvent_and_the_transfer_matrix_agree_with_dense_matrices(seed, by_numpy, monkeypatch):
    if by_numpy:
        monkeypatch.setattr(solve, "implementation", reference)
    rng = np.random.default_rng(seed)
    operator, z = random_operator(rng), [1.5, 0.5 + 3j][seed % 2]
    field, dense = rng.normal(size=operator.field_shape), assembly.to_dense(operator)
    assert close(operator.apply(field).ravel(), dense @ field.ravel())
    assert close(operator.apply_transposed(field).ravel(), field.ravel() @ dense)
    resolvent, inverse = Resolvent(operator, z), np.linalg.inv(z * np.eye(operator.size) - dense)
    assert close(resolvent.solve(field).ravel(), inverse @ field.ravel())
    assert close(resolvent.solve_transposed(field).ravel(), field.ravel() @ inverse)
    transport, feed, integrals = (part.toarray() for part in assembly.factors(operator))
    wanted = operator.mixing @ integrals @ np.linalg.solve(z * np.eye(operator.size) - transport, feed)
    assert close(operator.transfer(z), wanted)
    assert close(operator._transfer_by_channels(np.array([2 * z, z]))[1], wanted)
    starts = operator.runs(3.0)
    assert close(operator.transfer_from(operator.joined(operator.maps(np.array([z])), starts), starts)[0], wanted)


def results(seed):
    rng = np.random.default_rng(seed)
    members = int(rng.integers(1, 6))
    operator, batch = random_operator(rng), random_transport(rng, (members,))
    z = rng.uniform(0, 2, members) + (1j * rng.uniform(0, 20, members) if seed % 2 else 0)
    solver, source = TransportSolver(batch, z), rng.normal(size=(members, *batch.field_shape))
    maps = operator.maps(z)
    inputs = rng.normal(size=(*source.shape, 2))
    solved = solver.solve(source), solver.solve(source, transposed=True), solver.maps(inputs)
    z = np.resize(z, int(rng.integers(1, 20))) * rng.uniform(0.5, 1)
    return (
        *solved,
        applied(batch, source, source[:, 0, :, 0]),
        applied(operator.transport, rng.normal(size=(3, *operator.field_shape)), np.ones(operator.width)),
        operator._transfer_by_channels(z),
        maps,
        operator.transfer_from(maps),
        operator.joined(maps, operator.runs(2.0)),
    )


@pytest.mark.parametrize("instructions", ["baseline", "avx2", "avx512"])
def test_the_kernel_agrees_with_the_reference(kernel, instructions, monkeypatch):
    if kernel.instructions(instructions) != instructions:
        pytest.skip(f"this processor has no {instructions}")
    found = [results(seed) for seed in range(40)]
    monkeypatch.setattr(solve, "implementation", reference)
    for seed, compiled in enumerate(found):
        assert all(close(*pair) for pair in zip(compiled, results(seed), strict=True)), seed


def test_the_kernel_refuses_arrays_of_the_wrong_size_and_indices_out_of_range(kernel):
    operator = random_operator(np.random.default_rng(1))
    with pytest.raises(ValueError, match="bytes"):
        TransportSolver(operator.transport).solve(np.ones(7))
    with pytest.raises(ValueError, match="out of range"):
        indices = operator.input_index, operator.output_index + 99
        solve.implementation.transfer(operator.maps(np.ones(1)), *indices, operator.inflow, operator.mixing)


@pytest.mark.slow
def test_the_kernel_under_the_address_sanitiser(kernel, tmp_path):
    runtime = subprocess.run(["cc", "-print-file-name=libasan.so"], capture_output=True, text=True).stdout.strip()
    if not Path(runtime).is_absolute():
        (pytest.fail if os.environ.get("CI") else pytest.skip)("the compiler has no address sanitiser")
    copy = shutil.copytree(
        Path(solve.__file__).parents[1], tmp_path / "age_operators", ignore=lambda *_: ["_kernel.abi3.so"]
    )
    flags = ["-O1", "-g1", "-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
    target = copy / "structured" / "_kernel.abi3.so"
    subprocess.run([sys.executable, ROOT / "scripts" / "build_kernel.py", target, *flags], check=True)
    tests = [__file__, str(Path(__file__).with_name("test_march.py"))]
    program = (
        f"import pytest, age_operators.structured._kernel as k; assert k.__file__ == {str(target)!r};"
        f"raise SystemExit(pytest.main(['-qs', '-p', 'no:xdist', *{tests!r}, '-k', 'not sanitiser']))"
    )
    environment = {"LD_PRELOAD": runtime, "ASAN_OPTIONS": "detect_leaks=0", "PYTHONPATH": str(tmp_path)}
    run = subprocess.run([sys.executable, "-c", program], env=os.environ | environment, cwd=ROOT, capture_output=True)
    assert run.returncode == 0, (run.stdout + run.stderr).decode()


@pytest.mark.parametrize("method", ["chebyshev", "galerkin"])
def test_a_jump_moves_its_share_exactly(method):
    mesh = Mesh(np.array([0, 1, 2.5]), element(method, 16))
    transport = Transport(mesh, 2, {(0, 0): np.full(mesh.nodes.shape, -0.7)}, {1: np.array([[0.08, 0], [0.92, 1]])})
    field = TransportSolver(transport).propagate(np.array([1.0, 0.0]))
    assert field[1, 0] == pytest.approx(0.08 * np.exp(-0.7 * mesh.nodes[1]), rel=1e-12)
    assert field[1, 1] == pytest.approx(0.92 * np.exp(-0.7), rel=1e-12)


@pytest.mark.parametrize("method", ["chebyshev", "galerkin"])
@pytest.mark.parametrize("size", [4, 10, 20, 40])
def test_elimination_without_pivoting_keeps_its_backward_error_small(method, size):
    mesh = Mesh(np.arange(2.0), element(method, size))
    z = (np.array([0, -3, -6, -30])[:, None] + 1j * np.r_[0, np.geomspace(0.1, 3 * size**2, 40)]).ravel()
    source = np.random.default_rng(size).normal(size=(len(z), 1, 1, size))
    field = TransportSolver(Transport(mesh, 1, {}), z).solve(source)[:, 0, 0]
    residual = field @ mesh.element.derivative.T + z[:, None] * field - source[:, 0, 0]
    scale = (np.abs(mesh.element.derivative).max() + np.abs(z)) * np.abs(field).max(axis=1)
    assert (np.abs(residual).max(axis=1) < 1e-13 * scale).all()


@pytest.mark.parametrize("steepness", [0, 3, 9, 300])
def test_no_pole_of_the_mesh_lies_right_of_the_one_reported(steepness):
    rng = np.random.default_rng(steepness)
    for _ in range(10):
        operator = random_operator(rng)
        mesh = Mesh(operator.mesh.edges, element(operator.mesh.element.method, 10))
        rate = -steepness * (1 + np.sin(rng.uniform(1, 6) * mesh.nodes)) / 2
        transport = Transport(mesh, 1, {(0, 0): rate})
        poles = -np.linalg.eigvals(reference.panel_matrices(transport, np.zeros(1, dtype=int))).real
        assert poles.max() <= Characteristic(replace(operator, transport=transport)).rightmost_pole + 1e-6
