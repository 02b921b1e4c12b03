"""What is known of a fit without its data: all that a saved file holds."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from jaxce.covariance import Covariance
from jaxce.embedding import Embedding
from jaxce.families import Family
from jaxce.grid import Grid
from jaxce.workflow.fit.automatic_model import Candidate
from jaxce.workflow.fit.standard_errors import Reported

CONSTANT = "constant"  # The method of a fit to data without any variation.


class Setting(NamedTuple):
    """What a model needs to be applied to other data.

    Attributes:
        trend: "constant", "linear", "quadratic", "covariates" or "known".
        mean: The known mean if it is one number.
        covariates: The names of the covariates.
        replicates: The name of the dimension that indexed the scenes.
        layers: The kind, "time" or "band", of each first axis that holds layers.
        bands: The labels of the bands.
        scattered: Whether the data were points. The grid then only spans them.
        has_errors: Whether the data had an ``error_sd``, which the covariance then leaves out.
        family: With its fitted parameters; None for Gaussian data, with bounds or without.
        bounds: On the data's own scale, with infinity for an open side.
        has_exposure: Whether the data had an exposure other than 1, or trials.
        detection_limit: Under a logarithm, the value below which the data were 0, if any were.
        local_scale: Whether fills get a local scale; None if their data decide.
        self_check: Whether fills check the coverage of their intervals.
    """

    grid: Grid
    dims: tuple[str, ...]
    units: tuple[str, ...]
    trend: str
    mean: float | None
    covariates: tuple[str, ...]
    transform: str | None
    replicates: str | None
    embedding: Embedding | None
    layers: tuple[str, ...] = ()
    bands: tuple[str, ...] = ()
    has_errors: bool = False
    scattered: bool = False
    family: Family | None = None
    bounds: tuple[float, float] | None = None
    has_exposure: bool = False
    detection_limit: float | None = None
    local_scale: bool | None = False
    self_check: bool = False


@dataclass(frozen=True, eq=False, repr=False)
class FitRecord:
    """The estimates and how they were made. The docstring of ``Fit`` explains the fields."""

    covariance: Covariance
    params: dict[str, Reported]
    stderr: dict[str, Reported]
    mc_error: dict[str, Reported]
    intervals: dict[str, tuple[Reported, Reported]]
    remarks: dict[str, str]
    converged: bool
    method: str
    reml: bool
    seed: int
    num_observed: int
    num_parameters: int
    comparison: list[Candidate]
    warnings: list[str]
    details: dict[str, Any]
    _setting: Setting
    _evaluate: Callable[[], tuple[float, float]]

    def __getstate__(self) -> dict[str, object]:
        # The deferred likelihood holds JAX arrays, which another process may load as float32.
        return self.__dict__ | {"_evaluate": functools.partial(tuple, self._likelihood)}

    @functools.cached_property
    def _likelihood(self) -> tuple[float, float]:
        # Methods other than scoring need a further solve for it, which a plain fill can skip.
        return self._evaluate()

    @property
    def family(self) -> Family | None:
        """The family of the data, with its fitted parameters. It is None for Gaussian data."""
        return self._setting.family

    @property
    def log_likelihood(self) -> float:
        """The log-likelihood of the observed cells at the estimate, also after REML.

        It is exact, unless the data have a family or bounds.
        """
        return self._likelihood[0]

    @property
    def log_likelihood_error(self) -> float:
        """The Monte Carlo standard error of ``log_likelihood``."""
        return self._likelihood[1]

    @property
    def aic(self) -> float:
        """Akaike's information criterion, ``-2 log_likelihood + 2 num_parameters``."""
        return -2 * self.log_likelihood + 2 * self.num_parameters

    @property
    def bic(self) -> float:
        """The Bayesian criterion, ``-2 log_likelihood + log(num_observed) num_parameters``."""
        return -2 * self.log_likelihood + math.log(max(self.num_observed, 1)) * self.num_parameters
