"""Data made ready for the solvers: the gaps set apart, and the trend's basis orthonormal."""

import itertools
import operator
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpy.typing as npt
from jax import Array
from jax.scipy.linalg import solve_triangular
from jax.typing import ArrayLike

from jaxce.arrays import (
    AnyArray,
    broadcasts_to,
    concrete,
    float_dtype,
    is_traced,
    namespace,
    open_mesh,
    stack_trees,
)
from jaxce.grid import Grid
from jaxce.measurement.cells import Cells
from jaxce.protocols import Measurement

# A name in DEGREES, or covariates: one array, a list or a dict of arrays with the grid's shape.
Trend = str | npt.ArrayLike | Mapping[str, npt.ArrayLike] | None
DEGREES = {"constant": 0, "linear": 1, "quadratic": 2}


def gaps_as_nan(data: ArrayLike) -> Any:
    """Return the data as an array, with NaN for the hidden entries of a masked array."""
    if isinstance(data, np.ma.MaskedArray):
        return np.ma.filled(data.astype(data.dtype if data.dtype.kind == "f" else float), np.nan)
    return data if isinstance(data, jax.Array) else np.asarray(data)


def checked_data(data: ArrayLike, grid: Grid, *, stack: bool = False) -> Any:
    """Check the data against the grid, and convert them to their floating type.

    With ``stack`` they may be several scenes, and the result has shape ``(scenes, *grid.shape)``.
    """
    values = gaps_as_nan(data)
    if values.dtype.kind not in "fiub":
        raise TypeError(f"The data must be real numbers, not {values.dtype}.")
    if values.shape != grid.shape and not (stack and values.shape[1:] == grid.shape):
        raise ValueError(f"The data have shape {values.shape}, but the grid has {grid.shape}.")
    known = concrete(values)
    if known is not None and np.isinf(known).any():
        cell = tuple(np.argwhere(np.isinf(known))[0].tolist())
        raise ValueError(f"The data are infinite at cell {cell}. Mark a gap with NaN.")
    # Concrete values stay in NumPy, which keeps the gaps known inside a jitted function.
    values = (values if is_traced(values) else known).astype(float_dtype(values))  # type: ignore[union-attr]
    return values.reshape(-1, *grid.shape) if stack else values


def polynomial_terms(degree: int, grid: Grid, mesh: Sequence[np.ndarray]) -> dict[str, AnyArray]:
    """Return the monomials of positions, one array per axis, up to ``degree``, by coefficient name.

    A periodic axis has no ends, so it gets none.
    """
    axes = [a for a in range(grid.ndim) if grid.shape[a] > 1 and not grid.periodic[a]]
    terms: dict[str, AnyArray] = {"mean": np.ones(())}
    if degree >= 1:
        terms |= {f"slope_{axis}": mesh[axis] for axis in axes}
    if degree >= 2:
        pairs = itertools.combinations_with_replacement(axes, 2)
        curved = [(a, b) for a, b in pairs if a != b or grid.shape[a] > 2]
        terms |= {f"quadratic_{a}_{b}": mesh[a] * mesh[b] for a, b in curved}
    return terms


def trend_terms(
    trend: Trend, grid: Grid, points: Sequence[np.ndarray] | None = None
) -> dict[str, AnyArray]:
    """The trend's terms by coefficient name, each broadcasting to the grid's shape.

    Positions are measured from the middle of the grid. Covariates come with an intercept, "mean".
    With ``points``, one array of positions per axis, a polynomial is evaluated there instead.
    """
    if trend is None:
        return {}
    if isinstance(trend, str):
        if trend not in DEGREES:
            raise ValueError(f"trend is {', '.join(DEGREES)} or covariate arrays, not {trend!r}.")
        axes = zip(grid.shape, grid.spacing, strict=True)
        centred = [(np.arange(size) - (size - 1) / 2) * step for size, step in axes]
        if grid.times is not None:
            centred[0] = grid.positions(0) - (min(grid.times) + max(grid.times)) / 2
        mesh = open_mesh(centred)
        if points is not None:
            mesh = [own + centred[a][0] - grid.positions(a)[0] for a, own in enumerate(points)]
        return polynomial_terms(DEGREES[trend], grid, mesh)
    terms = {
        name: gaps_as_nan(values) for name, values in named_covariates(trend, grid.shape).items()
    }
    for name, values in terms.items():
        if values.shape != grid.shape:
            raise ValueError(f"{name} has shape {values.shape}, but the grid has {grid.shape}.")
    return {"mean": np.ones(())} | terms


def named_covariates(trend: Any, shape: tuple[int, ...]) -> dict[str, Any]:
    """Return covariates by name, from a dict, a list, one array, or a stack of arrays."""
    if isinstance(trend, Mapping):
        return dict(trend)
    if not isinstance(trend, list | tuple):
        own = np.shape(trend)
        if own[1:] != shape and own[:-1] == shape:
            trend = [trend[..., column] for column in range(own[-1])]
        elif own[1:] != shape:
            trend = [trend]
    return {f"covariate_{number}": values for number, values in enumerate(trend)}


def design_matrix(terms: Mapping[str, AnyArray], grid: Grid, dtype: np.dtype) -> AnyArray:
    """The terms as the columns of a matrix ``(cells, terms)``."""
    xp = namespace(dict(terms))
    columns = [xp.broadcast_to(term, grid.shape).ravel().astype(dtype) for term in terms.values()]
    return xp.stack(columns, axis=1) if columns else np.zeros((grid.size, 0), dtype)


def check_design(design: AnyArray, names: Sequence[str], observed: np.ndarray) -> None:
    """Refuse a concrete trend that the observed cells cannot determine."""
    rows = design[observed.ravel()].astype(float)
    for name, column in zip(names, rows.T, strict=True):
        if not np.isfinite(column).all():
            raise ValueError(f"{name} is missing or infinite at an observed cell.")
    if len(rows) < len(names):
        raise ValueError(
            f"{len(rows)} observed cells cannot determine a trend of {len(names)} terms. "
            "Use a simpler trend, or give a known mean."
        )
    if names:
        unexplained = np.abs(np.diag(np.linalg.qr(rows, mode="r")))
        dependent = unexplained <= 1e-9 * np.linalg.norm(rows, axis=0)
        if dependent.any():
            raise ValueError(
                f"On the observed cells, the trend's term {names[dependent.argmax()]} is constant "
                "or a combination of the earlier ones. Leave it out, or use a simpler trend."
            )


def check_fits_data(name: str, shape: tuple[int, ...], data_shape: tuple[int, ...]) -> None:
    """Refuse an argument whose shape does not broadcast to that of the data."""
    if not broadcasts_to(shape, data_shape):
        raise ValueError(f"{name} has shape {shape}, which does not fit the data's {data_shape}.")


def checked_mean(mean: ArrayLike, data: AnyArray) -> AnyArray:
    """Check that a known mean broadcasts to the data, and convert it to their type.

    The result is a scalar, or has as many axes as the data.
    """
    mean = gaps_as_nan(mean)
    check_fits_data("mean", mean.shape, data.shape)
    if 0 < mean.ndim < data.ndim:
        mean = mean if is_traced(mean) else np.asarray(mean)
        mean = mean.reshape((1,) * (data.ndim - mean.ndim) + mean.shape)
    return mean.astype(data.dtype)


class Regression(NamedTuple):
    """The generalised least squares fit of a trend, in its orthonormal basis.

    Attributes:
        contrast: ``(1, -coefficients)``, which turns the columns into the residual.
        root: A matrix ``S`` for which ``S S'`` is the coefficients' covariance.
        logdet: The log-determinant of the coefficients' precision matrix.
    """

    contrast: Array
    root: Array
    logdet: Array

    @classmethod
    def of(cls, gram: Array) -> "Regression":
        """Solve the regression from the Gram matrix ``columns' C^-1 columns``."""
        if len(gram) == 1:
            return cls(jnp.ones_like(gram[0]), gram[1:, 1:], jnp.zeros_like(gram[0, 0]))
        # A column of zeros stands for a term that is switched off, and gets the coefficient 0.
        lower = jnp.linalg.cholesky(gram[1:, 1:] + jnp.diag(jnp.diag(gram)[1:] == 0))
        root = solve_triangular(lower, jnp.eye(len(lower), dtype=lower.dtype), lower=True).T
        contrast = jnp.concatenate([jnp.ones(1, gram.dtype), -root @ (root.T @ gram[1:, 0])])
        return cls(contrast, root, 2 * jnp.log(jnp.diag(lower)).sum())


class Observations(eqx.Module):
    """The data of one scene, with how they were measured and the basis of their trend.

    The ordinary least squares trend is already taken out, so that a solver's tolerance is relative
    to the field and not to its level. A stack of scenes has one more first axis on every array.

    Attributes:
        columns: The residual, then the orthonormal basis; ``(slots, 1 + terms)``. The residual is
            0 at empty slots, while the basis goes on there, with NaN where a covariate has it.
        ordinary: The ordinary least squares coefficients in that basis.
        unmixing: Turns coefficients of the basis into those of the design.
        cell_basis: The same basis on the grid, ``(cells, terms)``; None if slots are cells.
    """

    measurement: Measurement
    columns: Array
    ordinary: Array
    unmixing: Array
    cell_basis: AnyArray | None = None

    @classmethod
    def of(cls, data: AnyArray, design: AnyArray, mean: AnyArray | float = 0.0) -> "Observations":
        """Prepare a grid's data with NaN for gaps, a design ``(cells, terms)`` and a mean."""
        xp = namespace((data, design, mean))
        observed = ~xp.isnan(data)
        values = xp.where(observed, xp.where(observed, data, 0) - mean, 0).ravel()
        return cls.of_slots(Cells(observed.ravel()), values, design)

    @classmethod
    def of_measurement(
        cls, measurement: Measurement, data: AnyArray, design: AnyArray, mean: ArrayLike = 0.0
    ) -> "Observations":
        """Prepare the data ``(slots,)`` of any measurement.

        The design ``(cells, terms)`` and the known mean are those of the field, on the grid.
        """
        xp, observed = namespace((measurement, data, design, mean)), measurement.observed
        known = xp.broadcast_to(xp.ravel(mean), len(design)).astype(data.dtype)
        values = xp.where(observed, data - measurement.apply(known[:, None])[:, 0], 0)
        scene = cls.of_slots(measurement, values, measurement.apply(xp.asarray(design)))
        if measurement.reads_cells:
            return scene
        return replace(scene, cell_basis=design @ scene.unmixing)

    @classmethod
    def of_slots(
        cls, measurement: Measurement, values: AnyArray, design: AnyArray
    ) -> "Observations":
        """Prepare values that are 0 at the empty slots, given a design ``(slots, terms)``."""
        xp, observed = namespace((values, design)), measurement.observed
        unmixing = xp.zeros((0, 0), values.dtype)
        if design.shape[1]:
            rows = xp.where(observed[:, None], design, 0)
            unmixing = xp.linalg.inv(xp.linalg.qr(rows, mode="r"))
        # A covariate may be missing at a gap. Its NaN must stay out of the product, where it would
        # spread to every derivative.
        known = xp.isfinite(design).all(axis=1, keepdims=True)
        basis = xp.where(known, xp.where(known, design, 0) @ unmixing, np.nan)
        seen = xp.where(observed[:, None], basis, 0)
        ordinary = values @ seen
        columns = xp.concatenate([(values - seen @ ordinary)[:, None], basis], axis=1)
        return cls(measurement, columns, ordinary, unmixing)

    @property
    def observed(self) -> Array:
        """True at the slots that hold a datum."""
        return self.measurement.observed

    @property
    def basis_on_cells(self) -> AnyArray:
        """The trend's orthonormal basis at every cell of the grid, ``(cells, terms)``."""
        return self.columns[..., 1:] if self.cell_basis is None else self.cell_basis

    @property
    def observed_columns(self) -> Array:
        """The columns with 0 at the empty slots."""
        return jnp.where(self.observed[..., None], self.columns, 0)

    def coefficients(self, regression: Regression) -> tuple[Array, Array]:
        """The design's coefficients and their covariance."""
        root = self.unmixing @ regression.root
        return self.unmixing @ (self.ordinary - regression.contrast[1:]), root @ root.T


def observe(
    data: AnyArray, grid: Grid, mean: ArrayLike, terms: Mapping[str, AnyArray]
) -> Observations:
    """Prepare one scene's checked data, after checking the mean and the trend against them."""
    design = design_matrix(terms, grid, data.dtype)
    known = concrete((data, design))
    if known is not None:
        check_design(known[1], list(terms), ~np.isnan(known[0]))
    return Observations.of(data, design, checked_mean(mean, data))


def observe_stack(
    data: AnyArray, grid: Grid, mean: ArrayLike, terms: Mapping[str, AnyArray]
) -> Observations:
    """Apply ``observe`` to each checked scene along a first axis.

    Each scene has trend coefficients of its own.
    """
    means = checked_mean(mean, data)
    xp = namespace((data, means, dict(terms)))

    def one(scene: AnyArray, offset: AnyArray, own: Sequence[AnyArray]) -> Observations:
        return observe(scene, grid, offset, dict(zip(terms, own, strict=True)))

    spread = [xp.broadcast_to(term, data.shape) for term in terms.values()]
    arguments = (data, xp.broadcast_to(means, data.shape), spread)
    if xp is jnp:
        return jax.vmap(one)(*arguments)
    scenes = [one(*jax.tree.map(operator.itemgetter(i), arguments)) for i in range(len(data))]
    return stack_trees(scenes)
