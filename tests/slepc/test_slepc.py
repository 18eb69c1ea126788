import json
import re

import numpy as np
import pytest
from scipy.special import lambertw

import spectral_epi as epi
from spectral_epi.equations.backends import slepc_eigenvalue

ANALYZE = ["-m", "spectral_epi", "analyze", "--solver", "slepc", "--json"]


@pytest.fixture(scope="module")
def generator():
    return epi.analyze(epi.example("sir_cycles")).endemic[0].generator(panels=8, degree=5, method="galerkin")


def listed(document):
    return [complex(z["re"], z["im"]) for state in document["states"] for z in state["eigenvalues"]]


@pytest.mark.parametrize("miss", [0, 2e-3, 2e-3j, -1e-3 - 2e-3j])
def test_it_finds_the_eigenvalues_of_dense_qr_from_estimates(generator, miss):
    values = np.linalg.eigvals(generator.to_dense())
    for z in values[np.argsort(-values.real)][:4]:
        assert slepc_eigenvalue(generator._operator, z + miss, 0.05) == pytest.approx(z, abs=1e-11)


def test_a_real_eigenvalue_stays_real():
    state = epi.analyze(epi.example("sir_constant")).disease_free
    value = slepc_eigenvalue(state.generator()._operator, 170.0, 10.0)
    assert value.imag == 0
    assert value.real == pytest.approx((200 + np.sqrt(200**2 - 4 * 200 / 70)) / 2 - 26, abs=1e-9)


def test_an_eigenvalue_far_from_the_estimate_is_a_failure(generator):
    with pytest.raises(epi.AccuracyError, match="the nearest that it found"):
        slepc_eigenvalue(generator._operator, 0.3 + 0.2j, 0.01)


@pytest.mark.parametrize("method", ["chebyshev", "galerkin"])
@pytest.mark.parametrize("name", ["measles", "sir_several_states", "demographic_transition", "seir_vaccination"])
def test_both_solvers_agree(name, method):
    ours, theirs = (epi.analyze(epi.example(name), method=method, solver=solver) for solver in ("scipy", "slepc"))
    assert theirs.converged
    assert listed(theirs.to_dict()) == pytest.approx(listed(ours.to_dict()), rel=1e-10, abs=1e-10)
    assert [(s.verdict, s.spectrum.roots) for s in theirs.states] == [
        (s.verdict, s.spectrum.roots) for s in ours.states
    ]


def test_by_default_it_is_krylov_schur_with_shift_invert(python):
    run = python(*ANALYZE, "sir_cycles", options="-eps_view")
    assert "type: krylovschur" in run.stderr
    assert "type: sinvert" in run.stderr
    assert json.loads(run.stdout)["converged"]


def test_options_are_honoured_and_reports_stay_out_of_the_json(python):
    run = python(*ANALYZE, "sir_cycles", options="-eps_type arnoldi -eps_view -eps_monitor -log_view")
    assert "type: arnoldi" in run.stderr
    assert "Performance Summary" in run.stderr
    assert listed(json.loads(run.stdout)) == pytest.approx(listed(epi.analyze(epi.example("sir_cycles")).to_dict()))


@pytest.mark.parametrize(
    ("options", "status", "message"),
    [
        ("-eps_type nonesuch", 2, "PETSC_OPTIONS"),
        ("-st_pc_type none", 3, "SLEPc failed"),
        ("-st_ksp_type gmres -st_pc_type none -st_ksp_max_it 2", 3, "SLEPc failed"),
        ("-eps_target 5 -eps_tol 1e-30 -eps_max_it 1 -eps_ncv 3", 3, "no eigenvalue converged"),
    ],
)
def test_a_failure_is_reported(python, options, status, message):
    run = python(*ANALYZE, "sir_cycles", options=options)
    assert (run.returncode, run.stdout) == (status, "")
    assert message in run.stderr
    assert "Traceback" not in run.stderr


def test_two_processes_share_the_matrix_and_print_one_document(python):
    run = python(*ANALYZE, "measles", processes=2, options="-eps_view_mat0 ::ascii_info")
    assert run.returncode == 0, run.stderr
    assert re.search(r"Mat Object:.* 2 MPI processes\s+type: mpiaij", run.stderr)
    alone = epi.analyze(epi.example("measles")).to_dict()
    assert listed(json.loads(run.stdout)) == pytest.approx(listed(alone), rel=1e-10)


def test_processes_with_different_problems_are_refused(python):
    code = (
        "import spectral_epi as epi; from petsc4py import PETSc\n"
        "model = epi.example('sir_constant').with_parameters({'beta': 200 + PETSc.COMM_WORLD.rank})\n"
        "epi.analyze(model, solver='slepc')"
    )
    assert "different problems" in python("-c", code, processes=2).stderr


@pytest.mark.parametrize("bordered", [False, True])
def test_petsc_reads_the_binary_export(petsc, generator, tmp_path, bordered):
    format = "petsc-complex" if np.issubdtype(petsc.ScalarType, np.complexfloating) else "petsc"
    paths = generator.export(tmp_path / "a.petsc", format, bordered)
    for path, matrix in zip(paths, generator.bordered() if bordered else [generator.to_sparse()], strict=True):
        loaded = petsc.Mat().load(petsc.Viewer().createBinary(str(path), "r"))
        assert np.array_equal(loaded.convert("dense").getDenseArray(), matrix.toarray())


def test_a_closed_pipe_does_not_stop_the_files_being_saved(python, tmp_path):
    code = (
        "import os, sys; from spectral_epi.cli import main\n"
        "reader, writer = os.pipe(); os.close(reader); os.dup2(writer, 1)\n"
        "sys.exit(main(['analyze', 'sir_constant', '--solver', 'slepc', '--save', sys.argv[1]]))"
    )
    run = python("-c", code, str(tmp_path / "s.json"))
    assert run.returncode == 0, run.stderr
    assert epi.load_analysis(tmp_path / "s.json").endemic[0].verdict == "stable"


def test_the_callers_signal_handlers_and_environment_are_kept(python):
    code = (
        "import os, signal; from spectral_epi.equations.backends import require_slepc\n"
        "signal.signal(signal.SIGTERM, lambda *_: print('handled', os.environ['PETSC_OPTIONS']))\n"
        "require_slepc(); signal.raise_signal(signal.SIGTERM)"
    )
    assert python("-c", code, options="-eps_ncv 20").stdout.splitlines()[0] == "handled -eps_ncv 20"


@pytest.mark.parametrize("method", ["chebyshev", "galerkin"])
def test_an_operator_given_by_hand_has_the_eigenvalues_of_lamberts_function(method):
    found = epi.AgeOperator(1, B=2).spectrum(modes=3, method=method, solver="slepc").eigenvalues
    exact = [2 + lambertw(-2 * np.exp(-2), k) for k in (0, 1, 2)]
    assert [z.value for z in found[:3]] == pytest.approx(exact, rel=1e-9)
