"""The coefficients that decide what a bifurcation gives birth to. Derivatives come from extrapolated differences."""

from collections.abc import Callable

import numpy as np

from age_operators.arrays import Array
from age_operators.spectrum.eigenpair import mode_at, newton
from age_operators.structured.blocks import feedback_blocks
from age_operators.structured.operator import StructuredOperator
from age_operators.structured.resolvent import Resolvent
from spectral_epi.base.estimate import Estimate
from spectral_epi.equations.snapshot import Snapshot
from spectral_epi.periodic.dynamics import Dynamics
from spectral_epi.steady.coordinates import LogCoordinates

NORMALISATION = "dA/dt = lyapunov * A**3, where A is the standard deviation in time of the logarithm of the force"

_LADDER = 3.0 ** -np.arange(12)  # the steps of an extrapolation, relative to the longest
_POINTS = 5  # of them in one polynomial
_LARGEST = 0.3  # relative change in a force
_COMPLEX_STEP = 1e-8  # over the mean age
_PHASES = np.exp(2j * np.pi * np.arange(6) / 6)  # the fewest with which the errors have only even powers


def sign_of(number: Estimate | None) -> int:
    """Zero unless it stands clear of its error."""
    return int(np.sign(number.value)) if number is not None and abs(number.value) > 2 * number.error else 0


def changes_sign(first: Estimate, last: Estimate) -> bool:
    """And by much more than their errors."""
    return first * last < 0 and abs(first - last) > 4 * (first.error + last.error)


def criticality(lyapunov: Estimate | None) -> str:
    return ("undecided", "subcritical", "supercritical")[sign_of(lyapunov)]


def _limit(values: Array) -> tuple[Array, float]:
    """At a step of zero, from a power series sampled down the ladder, and its error.

    Long steps leave truncation and short ones rounding, so it is taken where the extrapolations agree best.
    """
    for order in range(1, _POINTS):
        values = values[1:] + (values[1:] - values[:-1]) / (_LADDER[1] ** -order - 1)
    changes = np.abs(np.diff(values, axis=0)).reshape(len(values) - 1, -1).max(axis=1)
    errors = np.nan_to_num(np.maximum(changes[1:], changes[:-1]), nan=np.inf, posinf=np.inf)
    return values[errors.argmin() + 1], float(errors.min())


def _slope(function: Callable[[Array], Array], longest: float) -> tuple[Array, float]:
    """At zero, from positive arguments alone."""
    steps = longest * _LADDER
    return _limit(np.diff(function(steps)) / np.diff(steps))


def _state(dynamics: Dynamics, steady: Snapshot) -> Array:
    """A last panel that stands for an exact tail holds the mean over those ages."""
    system, field = steady.system, dynamics.system.at(steady.x).field.copy()
    if tail := system.problem.tail:
        if system.problem.clock_places:  # in the stages of the dynamics
            steady = type(system).on(system.problem, system.mesh, system.scales, system.space.rough).at(steady.x)
        people = system.space.people * (system.mesh.midpoints > tail.age)[:, None, None]
        field[-1] = ((steady.field * people).sum(axis=(0, 2)) / people.sum(axis=(0, 2)))[:, None]
    return dynamics.state_of(dynamics.system.at(steady.x, field))


@np.errstate(all="ignore")
def first_lyapunov(steady: Snapshot, z: complex) -> Estimate:
    """At a Hopf point with the eigenvalue z, on the state's own mesh, whose error it leaves out. See NORMALISATION.

    On the centre manifold the state is u + (w q + h2 w**2 + conjugates) + h0 |w|**2, and dw/dt = z w + c w |w|**2.
    With w on a circle, the harmonics 0 and 2 of the rate of change give h0 and h2, and then the first gives c.
    """
    system, problem = steady.system, steady.system.problem
    dynamics = Dynamics(
        problem, system.scales, system.mesh.edges, system.mesh.element.size, "rough" if system.space.rough else "fine"
    )
    state = _state(dynamics, steady)
    operator = dynamics.jacobian(dynamics.system, state)
    z = newton(operator, z, 0.0, 0.05 * abs(z)).value
    mode, to_positive = mode_at(operator, z), LogCoordinates(problem).to_positive
    swings = np.abs(to_positive @ mode.right[: problem.rank] / (to_positive @ steady.x[: problem.rank]))
    if not steady.x[: problem.rank].any():  # without disease, the population stands for the force
        swings = np.abs([mode.state.ravel() @ dynamics.people / (state @ dynamics.people)])
    scale = _LARGEST / (2 * swings.max())
    right, left = scale * mode.state.ravel(), mode.adjoint_state.ravel() / (scale * mode.slope)

    def harmonic(squares: Array, bend: Array, orders: list[int]) -> Array:
        """(order, amplitude, entry), for these values of |w|**2."""
        sizes = squares[:, None, None]
        states = state + np.sqrt(sizes) * 2 * np.outer(_PHASES, right).real + sizes * bend
        rates = dynamics.rate(dynamics.system, states.reshape(-1, len(state))).reshape(states.shape)
        return np.tensordot(_PHASES ** -np.array(orders)[:, None], rates, (1, 1)) / len(_PHASES)

    def solved(point: complex, source: Array) -> Array:
        return Resolvent(operator, point).solve(source.reshape(operator.state_shape)).ravel()

    quadratic = harmonic(_LADDER, 0 * state, [0, 2]).swapaxes(0, 1)
    (mean, second), doubt = _limit(np.diff(quadratic, axis=0) / np.diff(_LADDER)[:, None, None])
    bend = solved(0.0, mean.real.copy()) + 2 * np.outer(_PHASES**2, solved(2j * z.imag, second)).real
    longest = min(1.0, np.abs(right).sum() / np.abs(bend).sum(axis=1).max()) ** 2
    cubic, error = _slope(lambda squares: harmonic(squares, bend, [1])[0] @ left / np.sqrt(squares), longest)
    error += float(abs(cubic)) * doubt / np.abs([mean, second]).max()
    variance = 2 * np.mean((scale * swings) ** 2)
    return Estimate(cubic.real / variance, error / variance)


def generator_of(steady: Snapshot) -> StructuredOperator:
    return steady.system.space.with_tail(steady.generator(steady.implicit(), steady.system.problem.deflation))


def determinant_slope(steady: Snapshot) -> float:
    """Of the characteristic determinant at zero, in the loop that is nearest to a fold. A double root makes it zero."""
    generator, rate = generator_of(steady), 1 / steady.system.problem.host.mean_age
    loops = [block.of(generator) for block in feedback_blocks(generator)]
    loop = min(loops, key=lambda loop: np.abs(np.linalg.eigvals(loop.characteristic(0.0))).min())
    signs, logs = np.linalg.slogdet([loop.characteristic(1j * rate * height) for height in (_COMPLEX_STEP, 1.0)])
    return float(signs[0].imag * np.exp(logs[0] - logs[1]) / _COMPLEX_STEP)


def between_degrees(fine: Estimate, rough: Estimate) -> Estimate:
    return Estimate(fine.value, fine.error + abs(fine - rough))


@np.errstate(all="ignore")
def branch_direction(free: Snapshot) -> tuple[Estimate, Array]:
    """At a threshold: how the gain of a generation changes with the force, which is positive if the bifurcation is
    backward. Also the change in the feedbacks along the new branch, for a force of one over the mean age."""
    system, jacobian, rank = free.system, free.equations()[1], free.system.rank
    coords, others = LogCoordinates(system.problem), np.linalg.pinv(jacobian[rank:, rank:], 1e-12)
    values, vectors = np.linalg.eig(jacobian[:rank, :rank] - jacobian[:rank, rank:] @ others @ jacobian[rank:, :rank])
    k = values.real.argmax()
    right, left = vectors[:, k].real, np.linalg.pinv(vectors)[k].real
    size = np.sign((coords.to_positive @ right).sum())
    size *= coords.amplitude(np.log(np.abs(coords.to_positive @ right)))
    right = np.r_[right, -others @ jacobian[rank:, :rank] @ right] / size
    left = np.r_[left, -left @ jacobian[:rank, rank:] @ others] * size

    def gains(steps: Array) -> Array:
        return np.array([left @ system.at(free.x + step * right).residual / step for step in steps])

    slope, error = _slope(gains, _LARGEST)
    return Estimate(float(slope), error), right
