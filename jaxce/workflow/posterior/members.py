"""The results of data with a family or bounds, as mixtures over the chains' latent fields."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np
import xarray as xr

from jaxce.compilation import workflow_settings
from jaxce.io.limits import check_size
from jaxce.workflow.data.problem import Problem, key_from
from jaxce.workflow.data.readouts import is_intensity
from jaxce.workflow.data.targets import Targets
from jaxce.workflow.fill.maps import label_results
from jaxce.workflow.fill.options import BYTES_PER_DRAWN_CELL, FillOptions
from jaxce.workflow.fill.results import Maps, Results, results_from
from jaxce.workflow.posterior.chains import Chains
from jaxce.workflow.posterior.maps import (
    DENOISING_DRAWS,
    MEMBER_SD_ERROR,
    check_solved,
    conditional_given,
    thin_draws,
)
from jaxce.workflow.posterior.mixture import ERROR, as_table, table_given, terms_at
from jaxce.workflow.posterior.model import SceneModel
from jaxce.workflow.report.progress import Progress

# Quantiles are taken from so many simulated data for each cell, if there is room for them.
SIMULATED_DATA, SIMULATED_VALUES = 4000, 20_000_000


class Member(NamedTuple):
    """A draw of the parameters, and the normal law that the field has in it at each cell."""

    values: np.ndarray
    mean: np.ndarray
    sd: np.ndarray


class LatentDraws(NamedTuple):
    """The kept fields of all chains, ``(draw, usable scenes, *grid.shape)``, and parameters.

    A field and its parameters are a joint draw at the observed cells only, since the parameters
    moved last with the gaps in tow.
    """

    fields: np.ndarray
    values: np.ndarray

    @classmethod
    def of(cls, chains: Chains, model: SceneModel, num_warmup: int) -> "LatentDraws | None":
        """Gather the draws of finished chains, or return None if the data are plainly Gaussian."""
        kept = [state.kept for state in chains.states if state.kept is not None]
        if not kept:
            return None
        fields, values = (
            np.concatenate([np.asarray(rows)[: chains.sweeps - num_warmup] for rows in part])
            for part in zip(*kept, strict=True)
        )
        return cls(fields.reshape(len(fields), -1, *model.grid.shape), values)

    def thinned(self, count: int, problem: Problem) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield the parameters of evenly spaced draws, and their fields in the problem's shape."""
        for (number,) in thin_draws(np.arange(len(self.fields))[:, None], count):
            field = np.full(problem.values.shape, np.nan)
            field[problem.usable()] = self.fields[number]
            yield self.values[number], field


def mixed_results(
    problem: Problem,
    model: SceneModel,
    members: Iterable[Member],
    count: int,
    drawn: Iterable[Member],
    known: np.ndarray | float,
    options: FillOptions,
    seed: int,
) -> Results:
    """Mix the results of ``count`` members. Each of the ``drawn`` has no sd, and gives a draw."""
    random, readings, usable = np.random.default_rng(seed), problem.readings, np.ones((), bool)
    assert readings is not None

    def results(member: Member, repeats: int) -> Results:
        own = replace(problem, readings=replace(readings, family=model.family_at(member.values)))
        # Cells that the first member could not fill are left out, so that it alone warns of them.
        mean = np.where(usable, member.mean, np.nan)
        maps = Maps(mean, member.sd, mean + member.sd * random.normal(size=(repeats, *mean.shape)))
        return results_from(own, maps, known, options.denoise, (), int(random.integers(2**31)))

    mean, square, variance, simulated = np.zeros(()), np.zeros(()), np.zeros(()), []
    for number, member in enumerate(members, 1):
        wanted = min(SIMULATED_DATA, SIMULATED_VALUES / member.mean.size) * bool(options.levels)
        found = results(member, math.ceil(wanted / count))
        usable, change = np.isfinite(found.mean), found.mean - mean
        mean, square = mean + change / number, square + (1 - 1 / number) * change**2
        variance = variance + found.sd**2
        simulated.append(found.draws)
    quantiles = np.zeros((0, *mean.shape))
    if options.levels:
        quantiles = np.quantile(np.concatenate(simulated), options.levels, 0, method="inverted_cdf")
    draws = np.reshape([results(member, 1).draws for member in drawn], (options.draws, *mean.shape))
    return Results(mean, np.sqrt((square + variance) / count), draws, quantiles)


def family_map(
    problem: Problem,
    model: SceneModel,
    latent: LatentDraws,
    options: FillOptions,
    seed: int,
    attrs: dict[str, object],
    progress: Progress,
) -> xr.Dataset:
    """Return the Dataset of ``jaxce.fill``, from the fields that the chains kept."""
    readings, kept, key = problem.readings, len(latent.fields), key_from(np.int64(seed))
    assert readings is not None
    if options.draws > kept:
        raise ValueError(f"The chains kept {kept} fields, too few for {options.draws} draws.")
    needed = problem.wanted & (options.denoise | ~problem.observed)
    removes_nugget = options.for_field(problem).denoise

    def without_nugget(values: np.ndarray, field: np.ndarray, is_draw: bool) -> np.ndarray:
        nonlocal key
        law = np.full((2, *field.shape), np.nan)
        for number, scene in enumerate(problem.usable()):
            key, own = jax.random.split(key)
            data = np.where(problem.observed[scene], field[scene], np.nan)
            given = conditional_given(model, values, number, data, True)
            law[0, scene] = given.sample(own) if is_draw else given.mean
            law[1, scene] = 0 if is_draw else given.sd(own, error=MEMBER_SD_ERROR)
            check_solved(law[:, scene])
        return law

    def members(count: int, is_draw: bool) -> Iterator[Member]:
        for values, field in latent.thinned(count, problem):
            progress.bar.update()
            law = without_nugget(values, field, is_draw) if removes_nugget else (field, 0 * field)
            yield Member(values, np.where(needed, law[0], np.nan), law[1])

    progress.stage("Mixing the kept fields")
    count = min(kept, DENOISING_DRAWS) if removes_nugget else kept
    both = members(count, False), count, members(options.draws, True)
    results = mixed_results(problem, model, *both, readings.known, options, seed)
    return label_results(problem, results, options.denoise, attrs, options.levels)


def family_table(
    problem: Problem,
    model: SceneModel,
    latent: LatentDraws,
    targets: Targets,
    options: FillOptions,
    count: int,
    seed: int,
    progress: Progress,
) -> xr.Dataset:
    """Do what ``mixed_table`` does, by kriging ``count`` kept fields from the observed cells."""
    assert problem.readings is not None
    random, count = np.random.default_rng([seed, 1]), min(count, len(latent.fields))
    gaussian = replace(problem, readings=None, error_sd=problem.own_errors)
    terms = terms_at(gaussian, model.covariance(np.median(latent.values, axis=0)), targets)
    shape = len(problem.values), *terms.shape[1:]
    check_size(shape, bytes_per_cell=BYTES_PER_DRAWN_CELL * options.draws + 1)
    kriging = replace(options.for_field(problem), sd_error=MEMBER_SD_ERROR, quantiles=None)
    errors, layout = [], xr.Dataset()

    def members(count: int, draws: int) -> Iterator[Member]:
        nonlocal layout
        for values, field in latent.thinned(count, problem):
            progress.bar.update()
            own = replace(gaussian, values=np.where(problem.observed, field, np.nan))
            settings = replace(kriging, draws=draws), int(random.integers(2**31))
            layout = table_given(own, model, values, targets, terms, *settings)
            errors.append(layout.attrs[ERROR])
            mean, sd = layout["mean"].values, layout["sd"].values
            yield Member(values, layout["draws"].values[0] if draws else mean, sd * (not draws))

    with workflow_settings(problem.values.size + len(targets.usable)):
        progress.stage("Kriging for each draw")
        known = problem.readings.usual_known if targets.known is None else targets.known
        both = members(count, 0), count, members(options.draws, 1)
        results = mixed_results(problem, model, *both, known, options, seed)
    table = as_table(layout, results, options.levels, float(np.mean(errors)))
    if is_intensity(problem, options.denoise):
        for variable in table.values():
            variable.attrs.pop("units", None)
    return table
