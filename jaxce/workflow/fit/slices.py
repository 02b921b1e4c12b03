"""A stack of scenes, each fitted and filled on its own."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from jax.sharding import Mesh
from tqdm import tqdm

from jaxce import thresholds
from jaxce.covariance import Covariance
from jaxce.workflow.data.grid_posing import pose
from jaxce.workflow.data.input_types import Data
from jaxce.workflow.data.problem import ConvergenceWarning, Problem
from jaxce.workflow.fill.options import FillOptions
from jaxce.workflow.fit.filling import fit_and_fill
from jaxce.workflow.fit.options import FitOptions, split_keywords
from jaxce.workflow.fit.other_data import FITTED_KEYWORDS
from jaxce.workflow.fit.result import Fit
from jaxce.workflow.report.progress import DELAY
from jaxce.workflow.report.summary import early_stop_sentence

LISTED = 5


def fill_slices(
    data: Data,
    dim: str | int,
    covariance: Covariance | Fit | None = None,
    *,
    draws: int = 0,
    denoise: bool = False,
    quantiles: Sequence[float] | None = None,
    sd_error: float = 0.03,
    max_distance: float | None = None,
    holes_only: bool = False,
    fill_unseen: bool = False,
    mesh: Mesh | None = None,
    seed: int | None = 0,
    progress: bool = True,
    **options: Any,
) -> xr.Dataset:
    """Fill each slice along ``dim`` as ``jaxce.fill`` does, with its own fit and random numbers.

    A slice that cannot be fitted, such as an empty one, keeps its gaps, with a warning. A slice has
    layers only if ``time`` or ``bands`` names them, or if the covariance is a ``Separable``.

    Args:
        dim: The name or number of the dimension.
        covariance: As in ``jaxce.fill``; or a ``Fit``, which then fills every slice.
        options: The keywords of ``jaxce.fill``. A mask, mean, covariate or ``error_sd`` may lack
            ``dim``.

    Returns:
        The Dataset of ``jaxce.fill``, with two more coordinates along ``dim``: each slice's
        ``covariance`` as text, and its ``status``: "ok", "not converged" or "not filled".

    Example:
        >>> data = np.array([[1.0, np.nan, 3.0], [5.0, np.nan, 7.0]])
        >>> out = fill_slices(data, 0, jaxce.Exponential(1.0, 2.0), progress=False)
        >>> out.filled.values[:, 1].round(3).tolist(), out.status.values.tolist()
        ([2.0, 6.0], ['ok', 'ok'])
    """
    if options.pop("replicates", None) is not None:
        raise ValueError("Slices are fitted one by one, so they cannot have replicates.")
    data_keywords, others = split_keywords(options)
    room = thresholds.DATA_BYTES_PER_CELL
    if not isinstance(covariance, Fit):
        whole = pose(
            data, replicates=dim, covariance=covariance, bytes_per_cell=room, **data_keywords
        )
    elif refused := [*others, *(name for name in FITTED_KEYWORDS if name in data_keywords)]:
        raise TypeError(f"A Fit is already fitted, so it takes no {refused[0]!r}.")
    else:
        whole = covariance._pose(data, replicates=dim, bytes_per_cell=room, **data_keywords)
    given = None if isinstance(covariance, Fit) else covariance
    fitting = FitOptions.from_keywords(given, seed=seed, progress=progress, **others)
    filling = FillOptions(draws, denoise, sd_error, mesh, quantiles)
    whole = whole.limited_to(max_distance, holes_only, fill_unseen)
    return fill_each_scene(whole, covariance, fitting, filling)


def fill_each_scene(
    whole: Problem, covariance: Covariance | Fit | None, fitting: FitOptions, filling: FillOptions
) -> xr.Dataset:
    """Do what ``fill_slices`` does, for posed data whose scenes are the slices."""
    filling.check(whole)
    seed, stack, progress = fitting.seed, whole.geometry.stack, fitting.progress
    seeds = np.random.SeedSequence(seed).generate_state(len(whole.values)).tolist()

    def fill_scene(scene: Problem, own_seed: int) -> xr.Dataset:
        if not scene.observed.any() and scene.trend is not None:
            raise ValueError("The slice has no observed cells.")
        if isinstance(covariance, Fit):
            return replace(covariance, _neighbours=None)._fill(scene, filling, own_seed, False)
        own = replace(fitting, seed=own_seed, progress=False)
        return fit_and_fill(scene, covariance, own, filling)[1]

    results, failures = {}, {}
    doubts: dict[tuple[str, type[Warning]], list[int]] = {}
    for number, own in enumerate(tqdm(seeds, "Slices", disable=not progress, delay=DELAY)):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            try:
                results[number] = fill_scene(whole.part(slice(number, number + 1)), own)
            except (ValueError, RuntimeError) as error:
                failures[number] = error
        for each in caught:
            doubts.setdefault((str(each.message), each.category), []).append(number)
    if not results:
        raise failures[int(whole.observed.reshape(len(seeds), -1).sum(1).argmax())]
    for number, failure in failures.items():
        kind = ConvergenceWarning if isinstance(failure, RuntimeError) else UserWarning
        doubts.setdefault((f"Left unfilled. {failure}", kind), []).append(number)
    for (message, category), numbers in doubts.items():
        listed = sorted(set(numbers))
        which = ", ".join(map(str, listed[:LISTED])) + ", ..." * (len(listed) > LISTED)
        warnings.warn(f"{len(listed)} slice(s) of {stack} ({which}): {message}", category, 3)
    return _join_slices(whole, results, filling.denoise).assign_attrs(jaxce_seed=seed)


def _join_slices(whole: Problem, results: dict[int, xr.Dataset], denoise: bool) -> xr.Dataset:
    """Join the slices' results in the input's layout. A slice that failed keeps only its data."""
    geometry, first = whole.geometry, max(results.values(), key=len)
    kept = np.where(whole.observed & (not denoise), geometry.values, np.nan)
    variables = {}
    for name, item in first.data_vars.items():
        leading = item.shape[:1] if name in ("draws", "quantiles") else ()
        start = {"sd": np.where(np.isnan(kept), np.nan, 0.0), "observed": whole.observed}
        start["scale"] = np.full(kept.shape, np.nan)
        array = np.array(np.broadcast_to(start.get(str(name), kept), leading + kept.shape))
        for number, result in results.items():
            scenes = np.moveaxis(array, len(leading), 0)
            # A slice whose data asked for no local scale has the scale 1.
            own = result[name] if name in result else 0 * result["sd"] + 1
            own = own.transpose(..., *geometry.dims)
            scenes[number] = own.values.reshape(scenes.shape[1:])
        variables[name] = geometry.wrap(array, list(map(str, item.dims[: len(leading)])))
        variables[name].attrs = item.attrs
    each = [results[n].attrs if n in results else {} for n in range(len(kept))]
    states = [
        ("ok" if attrs.get("jaxce_converged", 1) else "not converged") if attrs else "not filled"
        for attrs in each
    ]
    models = [attrs.get("jaxce_covariance", "") for attrs in each]
    common = {
        name: value if all(r.attrs.get(name) == value for r in results.values()) else "by slice"
        for each in results.values()
        for name, value in each.attrs.items()
    }
    if "jaxce_map_movement" in common:
        largest = max(each.attrs.get("jaxce_map_movement", 0.0) for each in results.values())
        common |= {"jaxce_map_movement": largest, "jaxce_early_stop": early_stop_sentence(largest)}
    checked = [each.attrs for each in results.values() if "jaxce_coverage" in each.attrs]
    if len(results) > 1 and checked:
        errors = [attrs["jaxce_coverage_error"] for attrs in checked]
        share = float(np.mean([attrs["jaxce_coverage"] for attrs in checked]))
        common |= {
            "jaxce_coverage": round(share, 4),
            "jaxce_coverage_error": round(float(np.linalg.norm(errors)) / len(errors), 4),
            "jaxce_coverage_check": f"On average over {len(checked)} slice(s), the 95% intervals "
            f"held {share:.1%} of the data that were hidden as a check.",
        }
    return xr.Dataset(
        variables,
        {"covariance": (geometry.stack, models), "status": (geometry.stack, states)}
        | ({"quantile": first["quantile"].variable} if "quantiles" in first else {}),
        common | {"jaxce_converged": int("not converged" not in states)},
    )
