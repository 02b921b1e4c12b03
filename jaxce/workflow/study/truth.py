"""The model that a study fits by default, and the true values of its parameters."""

import math

import numpy as np

from jaxce.covariance import Covariance
from jaxce.covariance.parameters import Parameter, has_unknowns
from jaxce.estimate.unknowns import without_redundant_variances
from jaxce.io.run_identity import form_of


def with_all_unknown(truth: Covariance) -> Covariance:
    """Return a covariance of the same families, with every parameter left to be estimated."""
    families = truth.families()

    def blank(shape: tuple[int, ...], rank: int | None) -> Parameter:
        if len(shape) < 2:
            return (None,) * shape[0] if shape else None
        columns = range(rank or shape[0])
        return tuple(tuple(None if j <= i else 0.0 for j in columns) for i in range(shape[0]))

    return truth.with_params(
        {
            name: blank(np.shape(entry.value), getattr(families[entry.family], "rank", None))
            for name, entry in truth.entries().items()
        }
    )


def scaled_as(truth: Covariance, model: Covariance) -> Covariance:
    """Write a layered truth so that the variances which the model fixes have the model's values.

    It is the same covariance, since only the product of a Separable's variances matters.
    """
    if not truth.layer_axes or form_of(truth) != form_of(model):
        return truth
    return rescaled(truth, without_redundant_variances(model), 1.0)


def fixed_ratio(truth: Covariance, template: Covariance) -> float | None:
    """Return the truth's scale over the template's, or None if the template's is estimated."""
    if truth.inner():
        ratios = list(map(fixed_ratio, truth.inner(), template.inner()))
        known = [ratio for ratio in ratios if ratio is not None]
        if truth.is_product:
            return math.prod(known) if len(known) == len(ratios) else None
        return next(iter(known), None)
    for name, entry in template.entries().items():
        if entry.declaration.is_amplitude and not has_unknowns(entry.value):
            true, fixed = np.max(truth.params[name]), np.max(entry.value)
            return float(true / fixed) if true and fixed else None
    return None


def rescaled(truth: Covariance, template: Covariance, factor: float) -> Covariance:
    """Multiply the truth by a factor, and move each product's scale to its first free part."""
    if not truth.inner():
        amplitudes = {n: e.value for n, e in truth.entries().items() if e.declaration.is_amplitude}
        return truth.with_params({n: factor * np.asarray(x) for n, x in amplitudes.items()})
    factors = [factor] * len(truth.inner())
    if truth.is_product:
        ratios = list(map(fixed_ratio, truth.inner(), template.inner()))
        factors = [1 / (ratio or 1) for ratio in ratios]
        factors[ratios.index(None) if None in ratios else 0] *= factor / math.prod(factors)
    return truth.with_inner(list(map(rescaled, truth.inner(), template.inner(), factors)))
