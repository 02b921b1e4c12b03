"""The result of ``sample_posterior``."""

import importlib.util
import warnings
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import xarray as xr

from jaxce.bayes.moments import Moments
from jaxce.bayes.results import pooled, torus_is_short, troubles
from jaxce.compilation import workflow_settings
from jaxce.covariance import Covariance
from jaxce.embedding import Embedding, Wrapped
from jaxce.sampling.simulation import checked_count
from jaxce.workflow.data.problem import ConvergenceWarning, Problem, seed_and_key
from jaxce.workflow.fill.maps import as_dataset, result_attributes
from jaxce.workflow.fill.options import FillOptions
from jaxce.workflow.fit.reporting import by_coefficient
from jaxce.workflow.posterior.arviz_export import as_arviz, cell_groups, draw_step
from jaxce.workflow.posterior.average import average
from jaxce.workflow.posterior.chains import Chains, Sampling
from jaxce.workflow.posterior.maps import MEMBER_SD_ERROR, posterior_maps, thin_draws
from jaxce.workflow.posterior.model import SITE, SceneModel
from jaxce.workflow.posterior.summary import diagnose, mixing_troubles, summarise
from jaxce.workflow.posterior.torus import larger_torus
from jaxce.workflow.report.progress import Progress

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Posterior:
    """Draws of the parameters, and the posterior of the map.

    Attributes:
        samples: Each parameter's draws, ``(chain, draw)``; a range per axis has one more axis,
            and a matrix two.
            "mean" is the trend at the middle of the grid. With replicates, the trend's
            coefficients have one more axis, and with bands another.
        statistics: The statistics of each draw, as ``jaxce.bayes.ImputationNUTS`` lists them.
        r_hat, ess: Split R-hat and the bulk effective sample size, by labels such as "range[1]".
        converged: Whether those are good and every solve converged. See also ``warnings``.
        embedding: The torus that the chains ran on.
    """

    samples: dict[str, np.ndarray]
    statistics: dict[str, np.ndarray]
    r_hat: dict[str, float]
    ess: dict[str, float]
    converged: bool
    warnings: list[str]
    embedding: Embedding
    method: str
    seed: int
    _problem: Problem
    _model: SceneModel
    _values: np.ndarray
    _moments: Moments
    _progress: bool = True

    def __repr__(self) -> str:
        chains, draws = self._values.shape[:2]
        return (
            f"Posterior({self._model.unknowns.template!r}, {chains} x {draws} draws, "
            f"converged={self.converged})"
        )

    def summary(self) -> str:
        """Return a table of the posterior, with its diagnostics and warnings."""
        return summarise(self, self._problem, self._scalars(), self._model.unknowns.template)

    def fill(
        self,
        *,
        draws: int = 0,
        denoise: bool = False,
        max_distance: float | None = None,
        holes_only: bool = False,
        fill_unseen: bool = False,
        seed: int | None = None,
        progress: bool | None = None,
    ) -> xr.Dataset:
        """Return the Dataset of ``jaxce.fill``, with the uncertainty of all parameters in ``sd``.

        ``filled`` and ``sd`` are the moments of the chains' own imputations. Each of the ``draws``
        is conditional on another draw of the parameters. ``seed`` and ``progress`` are by default
        those of ``sample_posterior``.
        """
        problem = self._problem.limited_to(max_distance, holes_only, fill_unseen)
        progress = self._progress if progress is None else progress
        FillOptions(draws, sd_error=MEMBER_SD_ERROR).check(problem)
        if not self.converged:
            warnings.warn("Filling with chains that did not converge.", ConvergenceWarning, 2)
        with workflow_settings(problem.grid.size), Progress(progress) as shown:
            seed, key = seed_and_key(self.seed if seed is None else seed)
            # The chains have used the key folded with their numbers.
            key, running = jax.random.fold_in(key, 2**30), pooled(self._moments, 1)
            maps = posterior_maps(
                problem,
                self._model,
                self._values,
                running,
                key,
                shown,
                draws=draws,
                denoise=denoise,
            )
        typical = self._model.covariance(np.median(self._values, axis=(0, 1)))
        attrs = result_attributes(problem, typical, seed)
        attrs |= {"jaxce_method": "mcmc", "jaxce_converged": int(self.converged)}
        return as_dataset(problem, maps, denoise, attrs)

    def averaged_covariance(self, draws: int = 100) -> Covariance:
        """Average ``C(h)`` over this many thinned draws (Guinness and Fuentes, eq. 8).

        Along a curved ridge of the posterior it fits better than the averaged parameters do. Use
        it like any covariance whose parameters are given.
        """
        if self._model.unknowns.template.layer_axes:
            raise ValueError(
                "An average of Separable covariances is not one itself. Use this posterior's "
                "fill(), which averages over the parameters."
            )
        rows = thin_draws(self._values, checked_count(draws, "draws"))
        return average([self._model.covariance(row) for row in rows])

    def plot(self, kind: str = "trace") -> "Figure":
        """Draw a "trace" or a "pair" plot. Draws that diverged, or whose solve failed, are red."""
        from jaxce.workflow.posterior.plots import pair_figure, trace_figure

        figures = {"trace": trace_figure, "pair": pair_figure}
        if kind not in figures:
            raise ValueError(f"kind is trace or pair, not {kind!r}.")
        troubled = self.statistics["diverging"] | (self.statistics["failed_solves"] > 0)
        return figures[kind](self._scalars(), troubled)

    def to_arviz(
        self, *, log_likelihood: bool = False, max_draws: int | None = None, max_cells: int = 2000
    ) -> Any:
        """Return an ``InferenceData`` under ArviZ 0.23, and a ``DataTree`` under ArviZ 1.

        The observed data are "scene", along "cell": their position in the flattened input.

        Args:
            log_likelihood: Add ``log p(cell | all other cells, parameters)`` for each draw, which
                ``arviz.loo`` and ``arviz.compare`` need. All groups are then thinned alike.
            max_draws: The most draws to keep, over all chains. By default it is 400, but a grid of
                at most 512 cells keeps all.
            max_cells: With more data than this, only a regular subset of the grid is scored.

        Example:
            >>> arviz.loo(post.to_arviz(log_likelihood=True))  # doctest: +SKIP
        """
        if importlib.util.find_spec("arviz") is None:
            raise ImportError("to_arviz needs ArviZ: pip install arviz")
        max_draws = None if max_draws is None else checked_count(max_draws, "max_draws")
        max_cells = checked_count(max_cells, "max_cells")
        step = draw_step(self._model, self._values.shape, max_draws) if log_likelihood else 1
        samples = {name: draws[:, ::step] for name, draws in self.samples.items()}
        statistics = {name: draws[:, ::step] for name, draws in self.statistics.items()}
        values = self._values[:, ::step] if log_likelihood else None
        with workflow_settings(self._problem.grid.size), Progress(self._progress) as shown:
            by_cell = cell_groups(self._problem, self._model, values, max_cells, shown)
        return as_arviz(samples, statistics, by_cell)

    def _scalars(self) -> dict[str, np.ndarray]:
        return dict(zip(self._model.labels, np.moveaxis(self._values, -1, 0), strict=True))


def build_posterior(
    problem: Problem,
    model: SceneModel,
    sampling: Sampling,
    chains: Chains,
    seed: int,
    progress: bool,
) -> Posterior:
    """Build the ``Posterior`` of finished chains, with their diagnostics."""
    statistics = {name: rows[:, sampling.num_warmup :] for name, rows in chains.history.items()}
    values, slots = statistics.pop("values"), model.unknowns.slots
    scalars = dict(zip(model.labels, np.moveaxis(values, -1, 0), strict=True))
    first = model.unknowns.by_parameter(values[0, 0, : len(slots)]).items()
    samples = {name: np.tile(x, (*values.shape[:2], *[1] * np.ndim(x))) for name, x in first}
    for slot in slots:
        np.moveaxis(samples[slot.name], (0, 1), (-2, -1))[slot.index] = scalars[slot.label]
    for slot in model.unknowns.first_slots():
        if slot.name != slot.parameter:  # A matrix is sampled through its factor.
            compose = np.vectorize(slot.declaration.compose, signature="(n,r)->(n,n)")
            samples[slot.parameter] = compose(samples[slot.name])
    usable = problem.usable()
    columns = np.full((*values.shape[:2], len(problem.values), len(model.terms)), np.nan)
    by_term = values[..., len(slots) :].reshape(*values.shape[:2], len(model.terms), len(usable))
    columns[:, :, usable] = by_term.swapaxes(2, 3)
    samples |= by_coefficient(problem, columns if model.batch else columns[:, :, 0])

    diagnostics = {label: diagnose(draws) for label, draws in scalars.items()}
    r_hat, ess = ({label: pair[i] for label, pair in diagnostics.items()} for i in range(2))
    unmixed = mixing_troubles(r_hat, ess)
    advice = "Pass a larger embedding, or leave embedding= out."
    if torus_is_short(statistics["seam_correlation"]):
        larger = Wrapped(shape=larger_torus(model, values, statistics["seam_correlation"]))
        advice = (
            f"Pass embedding=jaxce.Wrapped(shape={larger.shape}) and more draws; or shorten the "
            "range with a trend or a tighter prior."
        )
    moments = [state.grids[SITE].moments for state in chains.states]
    return Posterior(
        samples,
        statistics,
        r_hat,
        ess,
        not unmixed and not statistics["failed_solves"].any(),
        unmixed + troubles(statistics, advice),
        model.embedding,
        sampling.method,
        seed,
        problem,
        model,
        values,
        jax.tree.map(lambda *leaves: np.stack(leaves), *moments),
        progress,
    )
