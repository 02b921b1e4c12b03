"""The one compiled program that makes Vecchia factors, for the fits and for the maps."""

import jax
import numpy as np

from jaxce.arrays import AnyArray, is_traced, namespace
from jaxce.compilation import staged
from jaxce.measurement.data_covariance import DataCovariance
from jaxce.measurement.neighbours import Neighbours
from jaxce.protocols import Measurement, Operator
from jaxce.solve.vecchia import Vecchia


@staged
def factorise(
    operator: Operator, measurements: Measurement, neighbours: Neighbours, predictors: AnyArray
) -> Vecchia:
    """The Vecchia factor of each scene of a stack, with ``predictors`` of the gaps or without."""

    def one(each: tuple[Measurement, Neighbours]) -> Vecchia:
        measurement, own = each
        matrix = DataCovariance(operator, measurement)
        return Vecchia.of(matrix, measurement.observed, own.table, own.twins, predictors=predictors)

    return jax.lax.map(one, (measurements, neighbours))


def factors_of(operator: Operator, measurements: Measurement, neighbours: Neighbours) -> Vecchia:
    """The Vecchia factor of each scene of a stack, for its solves."""
    return factorise(operator, measurements, neighbours, np.array(False))


def predicting_factor(
    matrix: DataCovariance, neighbours: Neighbours, with_gaps: bool = True
) -> Vecchia:
    """The Vecchia factor of one scene, with local predictors of its gaps unless those are idle."""
    scene = matrix.measurement, neighbours
    measurements, stacked = jax.tree.map(lambda x: namespace(x).asarray(x)[None], scene)
    factors = factorise(matrix.field, measurements, stacked, np.array(with_gaps))
    if is_traced(factors):
        return jax.tree.map(lambda x: x[0], factors)
    # Through NumPy this takes neither a program nor, on a CPU, a copy.
    return jax.device_put(jax.tree.map(lambda x: np.asarray(x)[0], factors))
