"""What a user writes inside a NumPyro model: an observed grid, or a latent one."""

import warnings

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from jax.typing import ArrayLike

from jaxce.arrays import broadcasts_to, cast, concrete, with_rank
from jaxce.bayes.batches import Shape, batch_shape_of, over_batch, with_more_axes
from jaxce.bayes.counting import check_masks_and_scales, check_plates
from jaxce.bayes.distribution import TorusNormal
from jaxce.bayes.grid_family import GridFamily
from jaxce.bayes.grid_normal import GridNormal, Options, checked_scenes
from jaxce.bayes.handlers import (
    LastSite,
    is_given,
    is_inspecting,
    is_predicting,
    is_under,
    masks_and_scales,
    plate_shape,
    traces_with,
)
from jaxce.bayes.latent_cells import completed_residual
from jaxce.bayes.law import Law
from jaxce.bayes.parameter_axes import with_batch_axes
from jaxce.bayes.takeover import Imputing, is_scaled
from jaxce.covariance import Covariance
from jaxce.covariance.base import Terms, summands
from jaxce.embedding import Embedding, Wrapped, embed
from jaxce.embedding.choice import check_model
from jaxce.families import Family, choose_family
from jaxce.families.choice import Bounds
from jaxce.grid import Grid
from jaxce.layered.torus import LayeredTorus, fitted_to
from jaxce.measurement.cells_with_errors import check_errors, error_array
from jaxce.measurement.neighbours import NEIGHBOURS as LIKELIHOOD_NEIGHBOURS
from jaxce.measurement.neighbours import Neighbours, check_neighbours
from jaxce.measurement.observations import gaps_as_nan
from jaxce.sampling.simulation import checked_count, field_from_noise

DEFAULT_EMBEDDING = Wrapped(1.5)
NEIGHBOURS = 16
PROBES = 16


def observe(
    name: str,
    cov: Covariance,
    grid: Grid,
    data: ArrayLike | None,
    mean: ArrayLike = 0.0,
    *,
    error_sd: ArrayLike | None = None,
    family: str | Family | None = None,
    bounds: Bounds | None = None,
    exposure: ArrayLike | None = None,
    trials: ArrayLike | None = None,
    marginal: bool = False,
    embedding: Embedding | None = None,
    neighbours: Neighbours | int | None = None,
    probes: int = PROBES,
) -> Array:
    """State in a NumPyro model that a grid with gaps is ``Normal(mean, cov)``.

    It is one observed site, whose event is the grid. ``ImputationNUTS`` and
    ``ImputationMetropolis`` impute the unobserved cells of its torus. For SVI and for any other
    kernel pass ``marginal=True``; without it those cells are a latent site, ``name +
    "_unobserved"``, which is very slow under NUTS and badly biased under SVI.

    With a ``family`` or ``bounds`` that normal field is latent, and the data come from it. The
    imputing kernels sample it exactly. With ``marginal`` the likelihood is approximate, as that of
    ``jaxce.log_likelihood`` is.

    Args:
        cov: The covariance, whose parameters may be sites and may have the batch axes in front.
        data: The values, ``(*batch, *grid.shape)``, with NaN for a gap. With None a field is
            simulated; a stationary one, without ``marginal`` or ``error_sd``, from the site
            ``name + "_torus"``.
        mean: A number, or an array that broadcasts against the data, computed in any way. One
            number per scene is ``level[..., None, None]`` on a grid with two axes.
        error_sd: The sd of each datum's own independent error, which broadcasts as the mean does.
            It may be 0, and anything at the gaps. With ``marginal`` it may depend on sites.
        family, bounds: As in ``jaxce.fit``. A ``Family`` needs a value for each of its parameters,
            which may be a site and may have the batch axes.
        exposure, trials: They broadcast as the mean does. Where they are NaN, a gap stays NaN.
        marginal: Integrate the gaps out, and add the likelihood of the observed cells. A covariance
            from ``jaxce.at_points`` has no torus, and is always taken so.
        embedding: By default ``Wrapped(1.5)``; with ``marginal``, the covariance as written. A
            torus must hold the ranges that the chain visits; ``filled_map`` warns if it did not.
        neighbours: How many the preconditioner has per cell (16, or 30 with ``marginal``), or the
            result of ``jaxce.find_neighbours``.
        probes: The number of probes for the log-determinant, on grids of more than 512 cells and
            for more than 3,000 points.

    Returns:
        The site's value. Under ``Predictive`` it has a conditional draw in the gaps.

    Example:
        >>> def model(data):
        ...     scale = numpyro.sample("range", dist.LogNormal(1.0, 1.0))
        ...     with numpyro.plate("days", 4):
        ...         observe("scene", jaxce.Exponential(1.0, scale), jaxce.Grid((8, 8)), data)
        >>> predictive = numpyro.infer.Predictive(model, num_samples=3)
        >>> jax.eval_shape(predictive, jax.random.key(0), None)["scene"].shape
        (3, 4, 8, 8)
    """
    if not isinstance(grid, Grid):
        check_model(cov, grid)
    values = None if data is None else checked_scenes(data, grid)
    mean = gaps_as_nan(mean).astype(jnp.result_type(float))
    if values is not None:
        check_plates(name, values.shape, grid.ndim)
    batch = batch_shape(grid, values, mean)
    cov = with_batch_axes(cov, grid, embedding, batch)
    chosen, known = choose_family(
        family, bounds, error_sd=error_sd, exposure=exposure, trials=trials
    )
    if chosen is not None and cov.is_scattered and not marginal:
        raise ValueError(
            "At scattered points a family or bounds cannot be sampled exactly. Pass marginal=True "
            "for the approximation by expectation propagation."
        )
    marginal = marginal or cov.is_scattered
    if not marginal:
        cov.require_torus("observe without marginal=True", grid)
        embedding = fitted_to(cov, grid, embedding or DEFAULT_EMBEDDING)
    found, count = None, LIKELIHOOD_NEIGHBOURS if marginal else NEIGHBOURS
    if isinstance(neighbours, Neighbours):
        check_neighbours(neighbours, grid, grid.size)
        found = with_more_axes(neighbours, len(batch) + 1 - neighbours.order.ndim)
    elif neighbours is not None:
        count = checked_count(neighbours, "neighbours")
    options = Options(grid, embedding, marginal, count, checked_count(probes, "probes", 2))
    errors = None
    if error_sd is not None:
        errors = error_array(error_sd, batch + grid.shape).astype(mean.dtype)
        if values is not None:
            check_errors(errors, values)
    field = GridNormal(cov, with_rank(mean, len(batch) + grid.ndim), found, options, batch, errors)
    if chosen is not None:
        field = GridFamily(field, Law.of(chosen, known, batch, grid.shape))
        return observe_field(name, field, values)
    needs_torus = values is None and not marginal and cov.has_spectrum and errors is None
    if needs_torus and (is_given(f"{name}_torus", field) or not is_given(name, field)):
        return simulate_on_torus(name, field)
    return observe_field(name, field, values)


def simulate_on_torus(name: str, field: GridNormal) -> Array:
    """Simulate a scene as the mean plus the grid's part of a site that holds the whole torus."""
    grid, embedding, batch = field.options.grid, field.options.embedding, field.batch_shape
    check_masks_and_scales(name, batch)
    distinct = batch_shape_of(field.cov, len(batch))
    circulants = over_batch(lambda cov: embed(cov, grid, embedding), distinct, field.cov)
    torus = numpyro.sample(f"{name}_torus", TorusNormal(0.0, circulants).expand(batch))
    residual = jnp.asarray(torus)[(..., *map(slice, grid.shape))]
    rank = max(residual.ndim, field.loc.ndim)
    value = with_rank(field.loc, rank) + with_rank(residual, rank)
    return jnp.asarray(numpyro.deterministic(name, value))


def observe_field(name: str, field: GridNormal, data: Array | np.ndarray | None) -> Array:
    """Make the site, and treat its gaps as the handlers around it require."""
    imputing, batch = is_under(Imputing), field.batch_shape
    if data is not None:
        check_masks_and_scales(name, batch)
    last = LastSite()
    with last:
        value = numpyro.sample(name, field, obs=data)
    site = last.site
    if value is not data:
        if not site["is_observed"] and not is_given(name, field):
            check_masks_and_scales(name, batch)
            return value
        # A handler has supplied the data, and they may have batch axes of their own.
        check_plates(name, np.shape(value), field.event_dim)
        batch = np.broadcast_shapes(batch, np.shape(value)[: -field.event_dim])
        check_masks_and_scales(name, batch)
    if not site["is_observed"]:
        return value
    if not imputing and is_predicting():
        key = numpyro.prng_key()
        value = value if key is None else field.fill(key, value)
        for trace in traces_with(site):
            trace[site["name"]]["value"] = value
        return value
    if field.options.marginal or not imputing:
        warn_of_missing_mean(name, field.loc)
    # Under a mask or a scale, or beside errors, latent cells would give another posterior, and if
    # the site is blocked they would have no density. They are integrated out.
    plain = isinstance(site["fn"], GridNormal) and not is_scaled(site) and field.error_sd is None
    plain = plain and not isinstance(field, GridFamily)
    plain = plain and not masks_and_scales(len(batch)) and bool(traces_with(site))
    if plain and not imputing and not field.options.marginal:
        residual = completed_residual(name, site["fn"].scenes(value))
        if residual is not None:
            site["intermediates"].append(residual)
    return value


def batch_shape(grid: Grid, data: Array | np.ndarray | None, mean: Array | np.ndarray) -> Shape:
    """Return the shape of the batch of scenes that the plates, the data and the mean make."""
    plates, scenes = plate_shape(), () if data is None else data.shape[: -grid.ndim]
    try:
        batch = np.broadcast_shapes(plates, scenes)
    except ValueError:
        raise ValueError(
            f"The data hold scenes of shape {scenes}, but the plates have shape {plates}."
        ) from None
    # More means than scenes would count the same data several times.
    whole = (mean.shape[: -grid.ndim] if data is None and not batch else batch) + grid.shape
    if not broadcasts_to(mean.shape, whole):
        raise ValueError(
            f"mean has shape {mean.shape}, which does not fit the data's {whole}. One number per "
            f"scene needs {grid.ndim} more axes of length 1."
        )
    return whole[: -grid.ndim]


def warn_of_missing_mean(name: str, mean: Array | np.ndarray) -> None:
    """Explain a gradient that will be NaN: reverse mode multiplies a missing covariate by 0."""
    # A NumPy array depends on no site. Samplers and SVI begin with one run outside ``jit``, which
    # is the only chance to see the values of any other mean.
    known = concrete(mean) if isinstance(mean, Array) and not is_inspecting() else None
    if known is not None and np.isnan(known).any():
        warnings.warn(
            f"The mean of {name!r} is NaN in places, so the gradient of any coefficient in it "
            "is NaN. Pass covariates through np.nan_to_num first; their values in the gaps play "
            "no part in the likelihood.",
            stacklevel=4,
        )


def latent_field(
    name: str, cov: Covariance, grid: Grid, *, embedding: Embedding = DEFAULT_EMBEDDING
) -> Array:
    """Return a zero-mean field ``C^(1/2) noise`` on the grid, for a model of non-Gaussian data.

    The site ``name`` is the white noise on the torus, which suits NUTS and SVI when the data say
    little about each cell. Inside plates, their axes come before the grid's, and the parameters
    may have them too. In a sum that is not stationary, each term has a site of its own:
    ``name + "_1"`` and so on. A stack has one site, with a first axis for its terms.

    Example:
        >>> def model(counts=None):
        ...     field = latent_field("noise", jaxce.Exponential(1.0, 3.0), jaxce.Grid((8, 8)))
        ...     numpyro.sample("counts", dist.Poisson(jnp.exp(field)).to_event(2), obs=counts)
        >>> predictive = numpyro.infer.Predictive(model, num_samples=3)
        >>> jax.eval_shape(predictive, jax.random.key(0))["counts"].shape
        (3, 8, 8)
    """
    if isinstance(cov, Covariance) and cov.is_scattered:
        raise ValueError(
            "latent_field needs a torus, and scattered points lie on none. Multiply white noise by "
            "the Cholesky factor of jaxce.dense_covariance(cov, grid)."
        )
    batched = with_batch_axes(cov, grid, embedding, plate_shape(), prefer_shared=True)
    embedding = embedding or DEFAULT_EMBEDDING
    if cov.layer_axes and cov.has_torus:
        return latent_stack(name, batched, grid, fitted_to(cov, grid, embedding))
    if len(terms := summands(cov)) > 1 and not cov.has_spectrum:
        sites = {f"{name}_{number}": term for number, term in enumerate(terms, 1)}
        first, *others = (latent_field(*site, grid, embedding=embedding) for site in sites.items())
        return sum(others, first)
    white = dist.Normal().expand(embedding.torus(grid)).to_event(grid.ndim)
    return over_batch(
        lambda noise, own: field_from_noise(noise, own, grid, embedding=embedding),
        plate_shape(),
        with_rank(jnp.asarray(numpyro.sample(name, white)), len(plate_shape()) + grid.ndim),
        batched,
    )


def latent_stack(name: str, cov: Covariance, grid: Grid, embedding: Embedding) -> Array:
    """Do what ``latent_field`` does, for a layered covariance that has the plates' batch axes."""
    shape, batch = (len(Terms.of(cov).whole_stack().terms), *embedding.torus(grid)), plate_shape()
    noise = jnp.asarray(numpyro.sample(name, dist.Normal().expand(shape).to_event(len(shape))))

    def field(noise: Array, own: Covariance) -> Array:
        torus = LayeredTorus.of(cast(own, noise.dtype), grid, embedding)
        return torus.color(noise)[tuple(map(slice, grid.shape))]

    return over_batch(field, batch, with_rank(noise, len(batch) + len(shape)), cov)
