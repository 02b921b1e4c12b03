"""The result of ``sample_posterior``."""

import importlib.util
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, cast

import jax
import numpy as np
import xarray as xr

from jaxce.arrays import stack_trees
from jaxce.bayes.moments import Moments
from jaxce.bayes.results import pooled, torus_is_short, troubles
from jaxce.compilation import workflow_settings
from jaxce.covariance import Covariance
from jaxce.embedding import Embedding, Wrapped
from jaxce.measurement.observations import Trend
from jaxce.sampling.simulation import checked_count
from jaxce.workflow.data.input_types import Spacing
from jaxce.workflow.data.problem import ConvergenceWarning, Problem, seed_and_key
from jaxce.workflow.data.targets import Targets, coordinates_for, refuse_map_options, targets_at
from jaxce.workflow.fill.maps import as_dataset, result_attributes
from jaxce.workflow.fill.options import FillOptions
from jaxce.workflow.posterior.arviz_export import as_arviz, cell_groups, draw_step
from jaxce.workflow.posterior.average import average
from jaxce.workflow.posterior.chains import Chains, Sampling
from jaxce.workflow.posterior.draws import Draws
from jaxce.workflow.posterior.maps import MEMBER_SD_ERROR, posterior_maps, thin_draws
from jaxce.workflow.posterior.members import LatentDraws, family_map, family_table
from jaxce.workflow.posterior.mixture import PARAMETER_DRAWS, mixed_table
from jaxce.workflow.posterior.model import SITE, DataModel, SceneModel
from jaxce.workflow.posterior.summary import grid_facts, mixing_troubles, summarise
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
        embedding: The torus that the chains ran on, or None for ``Points``.
    """

    samples: dict[str, np.ndarray]
    statistics: dict[str, np.ndarray]
    r_hat: dict[str, float]
    ess: dict[str, float]
    converged: bool
    warnings: list[str]
    embedding: Embedding | None
    method: str
    seed: int
    _problem: Problem
    _model: DataModel
    _values: np.ndarray
    _moments: Moments | None
    _progress: bool = True
    _latent: LatentDraws | None = None

    def __repr__(self) -> str:
        chains, draws = self._values.shape[:2]
        return (
            f"Posterior({self._model.unknowns.template!r}, {chains} x {draws} draws, "
            f"converged={self.converged})"
        )

    def summary(self) -> str:
        """Return a table of the posterior, with its diagnostics and warnings."""
        template = self._model.unknowns.template
        return summarise(self, self._problem, self._scalars(), template, self._facts())

    def fill(
        self,
        *,
        draws: int = 0,
        denoise: bool = False,
        quantiles: Sequence[float] | float | None = None,
        max_distance: float | None = None,
        holes_only: bool = False,
        fill_unseen: bool = False,
        resolution: Spacing | None = None,
        like: xr.DataArray | xr.Dataset | None = None,
        dates: Any = None,
        trend: Trend = None,
        parameter_draws: int | None = None,
        seed: int | None = None,
        progress: bool | None = None,
    ) -> xr.Dataset:
        """Return the Dataset of ``jaxce.fill``, with the uncertainty of all parameters in ``sd``.

        ``filled`` and ``sd`` are the moments of the chains' own imputations. Each of the ``draws``
        is conditional on another draw of the parameters. ``seed`` and ``progress`` are by default
        those of ``sample_posterior``. The ``quantiles`` take the mixture to be normal.

        With a family or bounds, all results come from the latent fields that the chains kept.

        A map of ``Points`` is what ``predict`` gives at its cells, with its ``trend`` and
        ``parameter_draws``. ``resolution``, ``like`` and ``dates`` lay it out, as in ``Fit.fill``.
        """
        refuse_map_options(resolution, like)
        if any(option is not None for option in (dates, trend, parameter_draws)):
            raise ValueError(
                "dates, trend and parameter_draws are for a map of Points. The posterior of a grid "
                "fills its own cells; predict(coordinates) gives other places and dates."
            )
        problem = self._problem.limited_to(max_distance, holes_only, fill_unseen)
        progress = self._progress if progress is None else progress
        options = FillOptions(draws, denoise, MEMBER_SD_ERROR, quantiles=quantiles)
        options.check(problem)
        if not self.converged:
            warnings.warn("Filling with chains that did not converge.", ConvergenceWarning, 2)
        with workflow_settings(problem.grid.size), Progress(progress) as shown:
            seed, key = seed_and_key(self.seed if seed is None else seed)
            model, attrs = cast(SceneModel, self._model), self._attributes(problem, seed)
            if self._latent is not None:
                return family_map(problem, model, self._latent, options, seed, attrs, shown)
            # The chains have used the key folded with their numbers.
            key, running = jax.random.fold_in(key, 2**30), pooled(cast(Moments, self._moments), 1)
            maps = posterior_maps(
                problem, model, self._values, running, key, shown, draws=draws, denoise=denoise
            )
        return as_dataset(problem, maps, denoise, attrs, options.levels)

    def _attributes(self, problem: Problem, seed: int) -> dict[str, object]:
        """Return the attributes of a map or a table, which record how it was made."""
        typical = self._model.covariance(np.median(self._values, axis=(0, 1)))
        attrs = result_attributes(problem, typical, seed)
        attrs.pop("jaxce_approximation", None)  # The chains take a family as it is.
        return attrs | {"jaxce_method": "mcmc", "jaxce_converged": int(self.converged)}

    def predict(
        self,
        coordinates: Any,
        *,
        draws: int = 0,
        denoise: bool = False,
        quantiles: Sequence[float] | float | None = None,
        trend: Trend = None,
        exposure: Any = None,
        trials: Any = None,
        parameter_draws: int = PARAMETER_DRAWS,
        seed: int | None = None,
        progress: bool | None = None,
    ) -> xr.Dataset:
        """Return the Dataset of ``Fit.predict``, with the uncertainty of all parameters in ``sd``.

        It kriges once for each of ``parameter_draws`` thinned draws of the covariance and the
        trend, and gives the moments of that mixture. With n of them, the Monte Carlo error of the
        mean is ``1 / sqrt(n)`` of the part of ``sd`` that is due to the parameters. Each of the
        ``draws`` is conditional on another draw of the parameters. With a family or bounds it
        kriges the latent field of each draw; ``exposure`` and ``trials`` are those at the places.

        Example:
            >>> post.predict([[4000.0, 3000.0]])["sd"].shape  # doctest: +SKIP
            (1,)
        """
        given = coordinates_for(self._problem.geometry, coordinates)
        targets = targets_at(self._problem, given, trend, coordinates)
        targets = targets.with_known(self._problem, exposure=exposure, trials=trials)
        if torus_is_short(self.statistics["seam_correlation"]):
            warnings.warn(
                "predict takes the covariance as written, not wrapped on the chains' short torus.",
                stacklevel=2,
            )
        options = FillOptions(draws, denoise, quantiles=quantiles)
        return self._predict(targets, options, parameter_draws, seed, progress)

    def _predict(
        self,
        targets: Targets,
        options: FillOptions,
        parameter_draws: int,
        seed: int | None,
        progress: bool | None,
    ) -> xr.Dataset:
        """Do what ``predict`` does, for targets that are placed."""
        options.check(self._problem)
        count = checked_count(parameter_draws, "parameter_draws", 2)
        seed = seed_and_key(self.seed if seed is None else seed)[0]
        if not self.converged:
            warnings.warn("Predicting with chains that did not converge.", ConvergenceWarning, 3)
        with Progress(self._progress if progress is None else progress) as shown:
            request = targets, options, count, seed, shown
            if self._latent is None:
                table = mixed_table(self._problem, self._model, self._values, *request)
            else:
                model = cast(SceneModel, self._model)
                table = family_table(self._problem, model, self._latent, *request)
        return table.assign_attrs(self._attributes(self._problem, seed))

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

        The observed data are "scene", along "cell": their position in the flattened input. Those
        of ``Points`` lie along "point", sorted by their coordinates, which that group has too.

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
        if log_likelihood and self._latent is not None:
            raise ValueError(
                "With a family or bounds, a cell's density given the others has no closed form. "
                "Compare such models with jaxce.validate."
            )
        max_draws = None if max_draws is None else checked_count(max_draws, "max_draws")
        max_cells = checked_count(max_cells, "max_cells")
        step = draw_step(self._model, self._values.shape, max_draws) if log_likelihood else 1
        samples = {name: draws[:, ::step] for name, draws in self.samples.items()}
        statistics = {name: draws[:, ::step] for name, draws in self.statistics.items()}
        values = self._values[:, ::step] if log_likelihood else None
        with workflow_settings(self._problem.grid.size), Progress(self._progress) as shown:
            by_cell = self._data_groups(values, max_cells, shown)
        return as_arviz(samples, statistics, by_cell)

    def _data_groups(
        self, values: np.ndarray | None, max_cells: int, shown: Progress
    ) -> dict[str, xr.DataArray]:
        """Return the observed data and, for these draws, their leave-one-out log densities."""
        return cell_groups(self._problem, cast(SceneModel, self._model), values, max_cells, shown)

    def _facts(self) -> list[list[str]]:
        """Return the summary's rows on the data and on how the chains ran."""
        return grid_facts(self, self._problem, cast(Embedding, self.embedding))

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
    values, samples, statistics, r_hat, ess = Draws.of(problem, model, chains, sampling.num_warmup)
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
        stack_trees(moments),
        progress,
        LatentDraws.of(chains, model, sampling.num_warmup),
    )
