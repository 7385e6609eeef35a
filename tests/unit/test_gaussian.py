"""Normal laws and the Ornstein-Uhlenbeck process against closed forms, SciPy, finite differences and quadrature."""

import itertools
import math

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, linalg, special, stats

from rmcserve.gaussian import Normal, OrnsteinUhlenbeck

COVARIANCE = np.array([[4, 1, 0.5], [1, 2, -0.3], [0.5, -0.3, 1]])
SHEAR = OrnsteinUhlenbeck([[1, 2], [0, 3]], 1)
PLANAR = {
    "reversible": OrnsteinUhlenbeck(np.diag([1, 4]) @ [[2, 0.5], [0.5, 1]], np.diag([1, 2])),
    "repeated rate": OrnsteinUhlenbeck(1.5, [[1, 0], [1, 1]]),
    "shear": SHEAR,
    "rotation": OrnsteinUhlenbeck([[1, -2], [2, 1]], np.diag([1, 0.5])),
    "oscillator": OrnsteinUhlenbeck([[0, -1], [2, 1.5]], [[0], [1]]),
}
planar = pytest.mark.parametrize("process", PLANAR.values(), ids=PLANAR)
POINTS = np.array([[0.3, -0.2], [-0.7, 0.4], [1.1, 0.6]])
INDICES = [p for p in itertools.product(range(4), repeat=2) if sum(p) <= 3]


def heat(points):
    """Half the negative Laplacian at the inner points of [0, 1]."""
    return (2 * np.eye(points) - np.eye(points, k=1) - np.eye(points, k=-1)) * (points + 1) ** 2 / 2


def in_units(process, units, time_unit=1.0):
    mu = process.mu * units[:, None] / units * time_unit
    return OrnsteinUhlenbeck(mu, process.sigma * units[:, None] * math.sqrt(time_unit))


def quadrature(law):
    """Gauss-Hermite points and weights for expectations under a planar law."""
    nodes, weights = special.roots_hermitenorm(12)
    points = np.array(list(itertools.product(nodes, nodes))) @ np.linalg.cholesky(law.covariance).T
    return law.mean + points, np.outer(weights, weights).ravel() / (2 * math.pi)


def drift_and_diffusion_terms(process, function, h=2e-4):
    """(mu x) . grad f and D : grad grad f / 2 at POINTS, by central differences."""
    velocity = POINTS @ process.mu.T
    drift = (function(POINTS + h * velocity / 10) - function(POINTS - h * velocity / 10)) / (h / 5)
    second = [function(POINTS + h * s) - 2 * function(POINTS) + function(POINTS - h * s) for s in process.sigma.T]
    return drift, sum(second) / (2 * h**2)


def assert_drawn_from(samples, mean, covariance):
    count, variances = len(samples), np.diag(covariance)
    centred = samples - mean
    assert (np.abs(centred.mean(axis=0)) < 4.5 * np.sqrt(variances / count)).all()
    std_errors = np.sqrt((np.outer(variances, variances) + covariance**2) / count)
    assert (np.abs(centred.T @ centred / count - covariance) < 4.5 * std_errors).all()


def test_principal_components_of_brownian_motion():
    steps = np.arange(1, 21)
    law = Normal(0, 0.1 * np.minimum.outer(steps, steps))
    angles = (2 * steps - 1) * math.pi / 41
    assert_allclose(law.principal_variances, 0.1 / (4 * np.sin(angles / 2) ** 2))
    directions = 2 * np.sin(np.outer(steps, angles)) / math.sqrt(41)
    assert_allclose(np.abs(directions.T @ law.principal_directions), np.eye(20), atol=1e-10)


def test_samples_are_seeded_and_have_the_law():
    law = Normal([1, 2, 3], COVARIANCE)
    assert_drawn_from(law.sample(50_000, seed=1), [1, 2, 3], COVARIANCE)
    assert_array_equal(law.sample(5, seed=1), law.sample(5, seed=np.random.default_rng(1)))
    assert not np.array_equal(law.sample(5, seed=1), law.sample(5, seed=2))


@pytest.mark.parametrize("components", range(4))
def test_a_truncated_sample_is_the_projection_of_the_full_one(components):
    law = Normal(0, COVARIANCE)
    leading = linalg.eigh(COVARIANCE)[1][:, ::-1][:, :components]
    projected = law.sample(9, seed=3) @ leading @ leading.T
    assert_allclose(law.sample(9, seed=3, components=components), projected, atol=1e-12)


def test_singular_laws_stay_on_their_support():
    line = Normal(0, np.outer([1, 2, -2], [1, 2, -2]))
    assert line.rank == 1
    assert_allclose(line.principal_variances, [9, 0, 0])
    assert_allclose(np.cross(line.sample(9, seed=1), [1, 2, -2]), 0, atol=1e-13)
    assert_array_equal(Normal([1, 2], 0).sample(2), [[1, 2], [1, 2]])
    assert Normal(0, [[1, 1e-17], [1e-17, -1e-17]]).rank == 1


@pytest.mark.parametrize("units", [np.ones(3), np.array([1e-12, 1e9, 1])])
def test_density_in_any_units(units):
    law = Normal(units, COVARIANCE * np.outer(units, units))
    points = np.random.default_rng(1).normal(size=(4, 5, 3))
    assert_allclose(
        law.density(points * units) * units.prod(), stats.multivariate_normal.pdf(points, [1] * 3, COVARIANCE)
    )
    assert_allclose(law.principal_variances.prod(), linalg.det(COVARIANCE) * units.prod() ** 2)
    assert_drawn_from(law.sample(20_000, seed=2) / units, 1, COVARIANCE)


def test_the_scalar_process():
    process, x = OrnsteinUhlenbeck(2, 3), np.linspace(-4, 4, 9)
    law, deviation = process.transition_law(1, 0.4), 1.5
    assert_allclose(law.density(x), stats.norm.pdf(x, math.exp(-0.8), deviation * math.sqrt(1 - math.exp(-1.6))))
    assert isinstance(law.density(0), float)
    assert_allclose(process.spectrum(4).eigenvalues, [0, -2, -4, -6])
    for k in range(7):
        hermite = special.eval_hermitenorm(k, x / deviation) / math.sqrt(math.factorial(k))
        assert_allclose(process.eigenfunction(k, x), hermite, atol=1e-12)
        assert_allclose(process.adjoint_eigenfunction(k, x), hermite * stats.norm.pdf(x, 0, deviation), atol=1e-12)
    assert_allclose(process.expand_density(1, 300).density([*x, 1e4], 0.4), [*law.density(x), 0], atol=1e-13)


@planar
def test_transition_and_stationary_laws(process):
    mu, diffusion = process.mu, process.sigma @ process.sigma.T
    law, decay = process.transition_law(Normal([1, -2], COVARIANCE[:2, :2]), 0.7), linalg.expm(-0.7 * mu)
    spread = integrate.quad_vec(lambda t: linalg.expm(-t * mu) @ diffusion @ linalg.expm(-t * mu).T, 0, 0.7)[0]
    assert_allclose(law.mean, decay @ [1, -2])
    assert_allclose(law.covariance, decay @ COVARIANCE[:2, :2] @ decay.T + spread)
    assert_allclose(process.stationary_law().covariance, linalg.solve_continuous_lyapunov(mu, diffusion), atol=1e-13)


def test_unstable_and_stiff_processes():
    integrated_brownian = OrnsteinUhlenbeck([[0, -1], [0, 0]], [[0], [1]])
    assert_allclose(integrated_brownian.transition_law(0, 2).covariance, [[8 / 3, 2], [2, 2]])
    assert integrated_brownian.kalman_rank() == 2
    stiff = OrnsteinUhlenbeck(np.diag([1e-6, 1e6]), 1)
    assert_allclose(stiff.stationary_law().principal_variances, [5e5, 5e-7], rtol=1e-10)


def test_the_noisy_heat_equation():
    n, sigma = 16, 0.7
    process = OrnsteinUhlenbeck(heat(n - 1), sigma)
    alpha = (1 - np.cos(np.arange(1, n) * math.pi / n)) * n**2
    r = np.arange(1, n) / n
    bridge = sigma**2 / n * (np.minimum.outer(r, r) - np.outer(r, r))
    assert process.is_reversible()
    assert_allclose(process.decay_rates(), alpha)
    assert_allclose(process.stationary_law().covariance, sigma**2 * linalg.inv(process.mu) / 2)
    assert_drawn_from(process.stationary_law().sample(20_000, seed=4), 0, bridge)
    eigenvalues, indices = process.spectrum(7)
    assert indices[:, :2].tolist() == [[0, 0], [1, 0], [2, 0], [3, 0], [0, 1], [4, 0], [1, 1]]
    assert_allclose(eigenvalues, -indices @ alpha)
    assert_allclose(eigenvalues[6], -5 * math.pi**2 / 2, rtol=0.02)
    start = 0.1 * np.sin(math.pi * r)
    law = process.transition_law(start, 0.5)
    points = law.sample(5, seed=5)
    assert_allclose(process.expand_density(start, 3).density(points, 0.5), law.density(points), rtol=2e-3)


def test_stability():
    insulated = heat(30)
    insulated[[0, -1], [0, -1]] /= 2
    assert OrnsteinUhlenbeck(1e-30 * heat(30), 1).is_stable()
    for mu in (0, -1, insulated, [[0, 1], [-1, 0]], [[1, 3], [3, 1]]):
        assert not OrnsteinUhlenbeck(mu, 1).is_stable()


@pytest.mark.parametrize(
    ("mu", "sigma", "rank"),
    [
        (heat(30), np.eye(30)[:, :1], 30),
        (heat(100), np.eye(100)[:, :1], 100),
        # Forcing at point j misses the modes with sin(k pi j / n) = 0, and uniform forcing misses the even ones.
        (heat(31), np.eye(31)[:, [15]], 16),
        (heat(29), np.eye(29)[:, [9]], 20),
        (heat(30), np.eye(30)[:, [4]], 30),
        (heat(63), np.eye(63)[:, [23]], 56),
        (heat(30), np.ones((30, 1)), 15),
        (np.diag(np.arange(1.0, 21)), np.ones((20, 1)), 20),
        (np.diag([1e-5, 2e-5, 1e5]), np.ones((3, 1)), 3),
        (np.eye(3), [[1, 2], [2, 4], [3, 6]], 1),
        (SHEAR.mu, [[1], [0]], 1),
        (SHEAR.mu, [[1], [1]], 1),
        (SHEAR.mu, [[0], [1]], 2),
        (SHEAR.mu, 0, 0),
    ],
)
def test_kalman_rank_in_any_units(mu, sigma, rank):
    process, generator = OrnsteinUhlenbeck(mu, sigma), np.random.default_rng(6)
    assert process.kalman_rank() == rank
    for time_unit in (1e-9, 1e9):
        assert in_units(process, 10 ** generator.uniform(-9, 9, process.dimension), time_unit).kalman_rank() == rank


@pytest.mark.parametrize("seed", range(10))
def test_kalman_rank_of_a_hidden_subspace(seed):
    generator = np.random.default_rng(seed)
    mu, sigma = generator.normal(size=(12, 12)), generator.normal(size=(12, 2))
    mu[7:, :7] = sigma[7:] = 0
    rotation = linalg.qr(generator.normal(size=(12, 12)))[0]
    assert OrnsteinUhlenbeck(rotation @ mu @ rotation.T, rotation @ sigma).kalman_rank() == 7


@planar
def test_detailed_balance_is_a_symmetric_joint_density(process):
    def joint(x, y):
        return process.stationary_law().density(x) * process.transition_law(x, 0.5).density(y)

    assert process.is_reversible() == math.isclose(joint(POINTS[0], POINTS[1]), joint(POINTS[1], POINTS[0]))


@planar
def test_units_change_nothing(process):
    units = np.array([1e10, 1e-7])
    other = in_units(process, units, 1e-5)
    assert other.is_reversible() == process.is_reversible()
    assert_allclose(other.decay_rates(), 1e-5 * process.decay_rates())
    density = other.expand_density(units / 2, 4).density(POINTS * units, 1e5) * units.prod()
    assert_allclose(density, process.expand_density(0.5, 4).density(POINTS, 1))


def test_the_spectrum_misses_nothing():
    process = OrnsteinUhlenbeck(linalg.block_diag([[1, -2], [2, 1]], 0.7), 1)
    rates = [0.7, 1 - 2j, 1 + 2j]
    eigenvalues, indices = process.spectrum(60)
    assert len(np.unique(indices, axis=0)) == 60
    assert_allclose(eigenvalues, -indices @ rates, atol=1e-12)
    assert_allclose(-eigenvalues.real, sorted(np.dot(p, rates).real for p in np.ndindex(12, 12, 12))[:60])


@planar
@pytest.mark.parametrize("p", [(0, 0), (1, 0), (0, 1), (1, 1), (2, 1), (0, 3)], ids=str)
def test_eigenfunctions_by_finite_differences(process, p):
    eigenvalue = -process.decay_rates() @ p
    drift, diffusion = drift_and_diffusion_terms(process, lambda x: process.eigenfunction(p, x))
    assert_allclose(diffusion - drift, eigenvalue * process.eigenfunction(p, POINTS), rtol=1e-5, atol=1e-5)
    drift, diffusion = drift_and_diffusion_terms(process, lambda x: process.adjoint_eigenfunction(p, x))
    u = process.adjoint_eigenfunction(p, POINTS)
    assert_allclose(diffusion + drift + np.trace(process.mu) * u, eigenvalue * u, rtol=1e-5, atol=1e-5)


@planar
def test_biorthogonal_always_and_orthogonal_if_reversible(process):
    points, weights = quadrature(process.stationary_law())
    h = np.array([process.eigenfunction(p, points) for p in INDICES])
    u = np.array([process.adjoint_eigenfunction(p, points) for p in INDICES]) / process.stationary_law().density(points)
    assert_allclose(h * weights @ u.T, np.eye(len(INDICES)), atol=1e-10)
    assert np.allclose(h * weights @ h.conj().T, np.eye(len(INDICES))) == process.is_reversible()


def test_derivatives_of_the_stationary_density_are_correlated_without_detailed_balance():
    points, weights = quadrature(SHEAR.stationary_law())
    u = np.array([SHEAR.adjoint_eigenfunction(p, points) for p in [(1, 0), (0, 1)]])
    gram = u * weights / SHEAR.stationary_law().density(points) ** 2 @ u.T
    assert abs(gram[0, 1]) / math.sqrt(gram[0, 0] * gram[1, 1]) == pytest.approx(0.612, abs=5e-4)


def test_eigenfunctions_need_no_density():
    process = OrnsteinUhlenbeck(SHEAR.mu, [[1], [0]])
    drift, diffusion = drift_and_diffusion_terms(process, lambda x: process.eigenfunction((2, 1), x))
    assert_allclose(diffusion - drift, -5 * process.eigenfunction((2, 1), POINTS), rtol=1e-5)


@planar
@pytest.mark.parametrize("initial", [[0.5, -0.3], Normal([0.2, 0.4], [[0.1, 0.05], [0.05, 0.2]])], ids=["point", "law"])
def test_the_expansion_converges_to_the_density(process, initial):
    expansion = process.expand_density(initial, 30)
    for time in (1.5, 3):
        assert_allclose(
            expansion.density(POINTS, time), process.transition_law(initial, time).density(POINTS), atol=1e-7
        )


@planar
def test_coefficients_are_means_of_eigenfunctions(process):
    initial = Normal([1, -1], COVARIANCE[:2, :2])
    expansion, (points, weights) = process.expand_density(initial, 3), quadrature(initial)
    assert sorted(map(tuple, expansion.multi_indices)) == INDICES
    assert (np.diff(expansion.eigenvalues.real) <= 0).all()
    means = [process.eigenfunction(p, points) @ weights for p in expansion.multi_indices]
    assert_allclose(expansion.coefficients, means, atol=1e-9)


@pytest.mark.parametrize("mu", [[[1, 1], [0, 1]], [[3, 1], [-1, 1]], [[0, -1], [1, 2]]], ids=str)
def test_a_defective_mu_has_a_spectrum_but_no_eigenfunctions(mu):
    process = OrnsteinUhlenbeck(mu, 1)
    assert_allclose(process.spectrum(3).eigenvalues, -np.trace(mu) / 2 * np.array([0, 1, 1]), rtol=1e-6)
    with pytest.raises(ValueError, match="defective"):
        process.eigenfunction((1, 0), POINTS)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: Normal([0, math.nan], 1), "mean must be finite"),
        (lambda: Normal([0, 0, 0], np.eye(2)), "mean must be a scalar or have shape"),
        (lambda: Normal(0, [[1, 0.5], [0, 1]]), "symmetric"),
        (lambda: Normal(0, [[1e-20, 2], [2, 1e20]]), "semi-definite"),
        (lambda: Normal(0, [[0, 1], [1, 1]]), "semi-definite"),
        (lambda: Normal(0, -1), "semi-definite"),
        (lambda: Normal(0, [[1, 0], [0]]), "equal length"),
        (lambda: Normal(0, np.ones((2, 2))).density([0, 0]), "singular"),
        (lambda: Normal([0, 0], 1).density([0, 0, 0]), "points must have shape"),
        (lambda: Normal(0, 1).sample(1.5), "count"),
        (lambda: Normal(0, 1).sample(1, components=2), "components"),
        (lambda: OrnsteinUhlenbeck([[1, 2]], 1), "square"),
        (lambda: OrnsteinUhlenbeck(1j, 1), "real"),
        (lambda: OrnsteinUhlenbeck(np.eye(2), [1, 1]), "sigma must be"),
        (lambda: OrnsteinUhlenbeck(0, 1).stationary_law(), "no stationary law"),
        (lambda: OrnsteinUhlenbeck(-1, 1).spectrum(3), "no stationary law"),
        (lambda: OrnsteinUhlenbeck(-1, 1).transition_law(0, 1e4), "overflows"),
        (lambda: OrnsteinUhlenbeck(SHEAR.mu, [[1], [0]]).expand_density(0, 2), "singular"),
        (lambda: SHEAR.transition_law(0, -1), "time"),
        (lambda: SHEAR.transition_law(Normal(0, 1), 1), "dimension"),
        (lambda: SHEAR.eigenfunction((1, -1), POINTS), "multi_index"),
        (lambda: SHEAR.eigenfunction(1, POINTS), "multi_index"),
        (lambda: SHEAR.expand_density(0, 900), "terms"),
    ],
)
def test_bad_input_names_its_cause(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()
