"""A study's arguments, checked and made ready to run."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np
import numpy.typing as npt
from jax.typing import ArrayLike

from jaxce import thresholds
from jaxce.arrays import AnyArray
from jaxce.covariance import Covariance
from jaxce.covariance.kinds import Real
from jaxce.embedding.choice import check_model
from jaxce.estimate.start import starting_point
from jaxce.estimate.unknowns import Slot
from jaxce.grid import Grid
from jaxce.io.checkpoint import digest
from jaxce.io.run_identity import covariance_identity, version_1_identity
from jaxce.measurement.neighbours import find_neighbours
from jaxce.measurement.observations import Trend, checked_mean, design_matrix
from jaxce.sampling.builder import exact_sampler
from jaxce.sampling.simulation import draw
from jaxce.studies.gaps import checked_design, is_random, observed_cells
from jaxce.studies.program import Experiment, Replicate
from jaxce.workflow.data.grid_posing import pose
from jaxce.workflow.data.problem import Problem, seed_and_key
from jaxce.workflow.study.estimators import (
    Descriptions,
    Estimator,
    build_estimator,
    by_slot,
    label_estimators,
)
from jaxce.workflow.study.table import Records, as_records
from jaxce.workflow.study.truth import scaled_as, with_all_unknown


class Plan(NamedTuple):
    """A study before its first replicate.

    Attributes:
        replicate: A function that prepares the replicate of a given number.
        slots: The numbers that are estimated: the covariance's, then the trend's.
        dense: The label of the estimator that the others are compared with, if any.
        identity: The description that tells this study from others in a checkpoint.
        version_1_identity: That description as a checkpoint of version 1 has it.
    """

    experiment: Experiment
    replicate: Callable[[int], Replicate]
    estimators: dict[str, Estimator]
    slots: tuple[Slot, ...]
    true_values: AnyArray
    dense: str | None
    identity: Mapping[str, object]
    version_1_identity: Mapping[str, object]

    @classmethod
    def of(
        cls,
        truth: Covariance,
        grid: Grid,
        estimators: Descriptions,
        gaps: str | npt.ArrayLike,
        missing: float,
        model: Covariance | None,
        mean: ArrayLike,
        trend: Trend,
        seed: int,
    ) -> "Plan":
        """Build the plan from the arguments of ``study``.

        One pilot data set is drawn, to check them on.
        """
        check_model(truth, grid)
        model = with_all_unknown(truth) if model is None else model
        check_model(model, grid, complete=False)
        design, mean = checked_design(gaps, missing, grid), checked_mean(mean, np.zeros(grid.shape))
        (seed, key), sampler = seed_and_key(seed), exact_sampler(truth, grid)

        def survey_replicate(number: int) -> Replicate:
            observed = observed_cells(design, missing, grid, np.random.default_rng([seed, number]))
            found = find_neighbours(grid, observed, truth, count=thresholds.neighbour_count(grid))
            return Replicate(np.int32(number), observed, jax.tree.map(np.asarray, found))

        first, field = survey_replicate(0), mean + np.asarray(draw(sampler, key, None))
        pilot = pose_replicate(np.where(first.observed, field, np.nan), grid, mean, trend, model)
        model = model.with_starting_resolution(grid)
        terms = {n: t[0] for n, t in pilot.terms().items()}
        slots = starting_point(model, grid, pilot.scenes())[0].slots
        if not slots:
            raise ValueError("Every parameter of the model is fixed; leave some as None.")
        slots += tuple(Slot(name, (), Real(), Real()) for name in terms)
        comparable = scaled_as(truth, model)
        ready = {
            n: build_estimator(each, pilot, comparable, model, slots)
            for n, each in label_estimators(estimators).items()
        }
        runs = tuple(each.run for each in ready.values())
        identity = {
            "truth": covariance_identity(truth),
            "model": covariance_identity(model),
            "grid": digest(grid.shape, grid.spacing, grid.periodic, *(grid.times or ())),
            "gaps": [design, missing] if isinstance(design, str) else digest(design),
            "mean": [*terms, digest(mean, *terms.values())],
            "estimators": [[label, each.identity] for label, each in ready.items()],
            "seed": seed,
        }
        return cls(
            Experiment(key, sampler, mean, model, tuple(terms.items()), runs, grid),
            survey_replicate if is_random(design) else lambda number: first._replace(number=number),
            ready,
            slots,
            by_slot(comparable.params | true_coefficients(mean, terms, grid), slots),
            next((label for label, each in ready.items() if is_dense(each)), None),
            identity,
            identity | {"truth": version_1_identity(truth), "model": version_1_identity(model)},
        )

    def records(self, results: list[tuple]) -> Records:
        """Read the numbers from these replicates' results, as arrays by name."""
        readers = [each.read for each in self.estimators.values()]
        with np.errstate(all="ignore"):
            rows = [[read(x) for read, x in zip(readers, own, strict=True)] for own in results]
        return as_records(rows, len(readers), len(self.slots))


def pose_replicate(
    data: np.ndarray, grid: Grid, mean: AnyArray, trend: Trend, model: Covariance
) -> Problem:
    """Check one data set of the study as ``fit`` would, and return its problem."""
    if 1 in grid.shape:
        raise ValueError(f"The grid {grid.shape} has an axis of one cell; leave that axis out.")
    known = mean if trend is None else None
    problem = pose(data, trend=trend, mean=known, spacing=grid.spacing, covariance=model)
    return replace(problem, geometry=replace(problem.geometry, grid=grid))


def is_dense(estimator: Estimator) -> bool:
    """Return whether an estimator maximises the dense likelihood, without an embedding."""
    run = estimator.run
    return getattr(run, "method", None) == "dense" and getattr(run, "embedding", None) is None


def true_coefficients(mean: AnyArray, terms: dict[str, AnyArray], grid: Grid) -> dict[str, float]:
    """Return the least squares coefficients of the true mean."""
    design = design_matrix(terms, grid, np.dtype(float))
    values = np.linalg.lstsq(design, np.broadcast_to(mean, grid.shape).ravel())[0]
    return dict(zip(terms, values, strict=True))
