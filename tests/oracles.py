"""Dense algebra in NumPy and SciPy, which shares no code with the package."""

import itertools

import numpy as np
import scipy.linalg
import scipy.optimize
import scipy.special
import scipy.stats


def matern(u, smoothness):
    safe = np.where(u == 0, 1, u)
    log = smoothness * np.log(safe / 2) + np.log(2 * scipy.special.kve(smoothness, safe)) - safe
    return np.where(u == 0, 1, np.exp(log - scipy.special.gammaln(smoothness)))


def distance(lags, ranges, angle=0.0):
    lags = np.array(lags, float)
    if angle:
        cos, sin = np.cos(angle), np.sin(angle)
        lags[..., :2] = lags[..., :2] @ np.array([[cos, -sin], [sin, cos]])
    return np.linalg.norm(lags / ranges, axis=-1)


def points(shape, spacing=1.0):
    return np.indices(shape).reshape(len(shape), -1).T * np.asarray(spacing)


def matern_matrix(grid, variance, ranges, smoothness=0.5, nugget=0.0, angle=0.0):
    shape = np.array(grid.shape)
    lags = (points(2 * shape - 1) - (shape - 1)) * grid.spacing
    table = variance * matern(distance(lags, ranges, angle), smoothness)
    place = np.ravel_multi_index(points(grid.shape).astype(int).T, 2 * shape - 1)
    return table[place[:, None] - place + len(table) // 2] + nugget * np.eye(grid.size)


def wrapped_base(function, torus, spacing=1.0, images=8):
    shifts = itertools.product(range(-images, images + 1), repeat=len(torus))
    cells = points(torus)
    total = sum(function((cells + np.multiply(shift, torus)) * spacing) for shift in shifts)
    return total.reshape(torus)


def circulant_matrix(base):
    cells = points(base.shape).astype(int)
    return np.asarray(base)[tuple(np.moveaxis((cells[:, None] - cells) % base.shape, -1, 0))]


def draw(matrix, shape, seed, missing=0.3):
    random = np.random.default_rng(seed)
    field = np.linalg.cholesky(matrix) @ random.normal(size=len(matrix))
    return np.where(random.random(len(matrix)) < missing, np.nan, field).reshape(shape)


def kriging(matrix, data, design=None, nugget_removed=0.0):
    """The mean and covariance of all cells given the observed ones."""
    seen, y = ~np.isnan(data.ravel()), data.ravel()
    target = matrix - nugget_removed * np.eye(len(matrix))
    inverse = np.linalg.inv(matrix[np.ix_(seen, seen)])
    weights = target[:, seen] @ inverse
    mean, covariance = weights @ y[seen], target - weights @ target[seen]
    if design is not None:
        spread = np.linalg.inv(design[seen].T @ inverse @ design[seen])
        rest = design - weights @ design[seen]
        mean = mean + rest @ spread @ design[seen].T @ inverse @ y[seen]
        covariance = covariance + rest @ spread @ rest.T
    return mean, covariance


def log_likelihood(matrix, data, design=None, restricted=False):
    """With a design, the coefficients are profiled out."""
    seen = ~np.isnan(data.ravel())
    lower = np.linalg.cholesky(matrix[np.ix_(seen, seen)])
    white = scipy.linalg.solve_triangular(lower, data.ravel()[seen], lower=True)
    count, logdet = seen.sum(), 2 * np.log(np.diag(lower)).sum()
    if design is not None:
        basis = scipy.linalg.solve_triangular(lower, design[seen], lower=True)
        white = white - basis @ np.linalg.lstsq(basis, white)[0]
        if restricted:
            count -= design.shape[1]
            logdet += np.linalg.slogdet(basis.T @ basis)[1]
            logdet -= np.linalg.slogdet(design[seen].T @ design[seen])[1]
    return -(count * np.log(2 * np.pi) + logdet + white @ white) / 2


def finite_gradient(function, x, step=1e-5):
    x = np.asarray(x, float)
    shifts = step * np.eye(len(x))
    return np.array([(function(x + h) - function(x - h)) / (2 * step) for h in shifts])


def assert_sample_covariance(draws, matrix):
    """Every entry of zero-mean draws' covariance lies within 5 Monte Carlo standard errors."""
    draws = np.asarray(draws).reshape(len(draws), -1)
    variances = np.maximum(np.diag(matrix), 0)
    error = np.sqrt((np.outer(variances, variances) + matrix**2) / len(draws))
    assert (np.abs(draws.T @ draws / len(draws) - matrix) <= 5 * error + 1e-9).all()


def dense_maximum(matrix_at, start, data, design=None, restricted=False):
    """The maximum over positive parameters, its value, and the Hessian's standard errors."""
    return dense_maximum_of_stack(matrix_at, start, [data], design, restricted)


def periodic_exponential_matrix(grid, variance, length, nugget=0.0, images=12):
    """The exponential covariance, summed over its images along the grid's periodic axes."""
    shape = np.array(grid.shape)
    lags = points(2 * shape - 1) - (shape - 1)
    turns = [range(-images, images + 1) if closed else [0] for closed in grid.periodic]
    shifts = np.array(list(itertools.product(*turns))) * shape
    table = variance * np.exp(-distance((lags[:, None] + shifts) * grid.spacing, length)).sum(1)
    place = np.ravel_multi_index(points(grid.shape).astype(int).T, 2 * shape - 1)
    return table[place[:, None] - place + len(table) // 2] + nugget * np.eye(grid.size)


def generalised_least_squares(matrix, data, design):
    """The design's coefficients and their standard errors."""
    seen = ~np.isnan(data.ravel())
    weights = np.linalg.solve(matrix[np.ix_(seen, seen)], design[seen])
    spread = np.linalg.inv(weights.T @ design[seen])
    return spread @ weights.T @ data.ravel()[seen], np.sqrt(np.diag(spread))


def dense_maximum_of_stack(matrix_at, start, stack, design=None, restricted=False):
    """``dense_maximum`` for independent scenes, each with its own coefficients."""

    def loss(logs):
        matrix = matrix_at(np.exp(logs))
        return -sum(log_likelihood(matrix, scene, design, restricted) for scene in stack)

    best = scipy.optimize.minimize(loss, np.log(start), method="BFGS", options={"gtol": 1e-4})
    hessian = finite_gradient(lambda x: finite_gradient(loss, x, 1e-3), best.x, 1e-3)
    return np.exp(best.x), -best.fun, np.exp(best.x) * np.sqrt(np.diag(np.linalg.inv(hessian)))


def assert_standard_normal_spread(misses, centred=False):
    """Along the first axis the mean square is that of standard normals, at the 0.1% level."""
    misses = np.asarray(misses) - centred * np.mean(misses, axis=0)
    freedom = len(misses) - centred
    low, high = np.sqrt(np.array(scipy.stats.chi2.interval(0.999, freedom)) / freedom)
    spread = np.sqrt(np.sum(misses**2, axis=0) / freedom)
    assert ((low < spread) & (spread < high)).all(), f"{spread} is not within {low} to {high}"


def average_information(matrix_at, point, data, design):
    """``a' dC_i P dC_j a / 2`` in log parameters, with ``a = P y`` and P the trend's projection."""
    seen = ~np.isnan(data.ravel())
    inverse = np.linalg.inv(matrix_at(point)[np.ix_(seen, seen)])
    weights = inverse @ design[seen]
    projection = inverse - weights @ np.linalg.solve(design[seen].T @ weights, weights.T)
    residual = projection @ data.ravel()[seen]
    changes = finite_gradient(
        lambda logs: matrix_at(np.exp(logs))[np.ix_(seen, seen)] @ residual, np.log(point)
    )
    return changes @ projection @ changes.T / 2
