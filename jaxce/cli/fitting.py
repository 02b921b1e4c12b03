"""The commands ``jaxce fit`` and ``jaxce validate``."""

from pathlib import Path
from typing import Any

import click
import numpy as np

import jaxce
from jaxce.cli.outputs import check_apart
from jaxce.cli.point_inputs import read_data
from jaxce.cli.reporting import NOT_CONVERGED, shows_progress, warnings_so_far
from jaxce.io.atomic import check_target
from jaxce.workflow.data.layers import LayerRequest
from jaxce.workflow.data.problem import ConvergenceWarning
from jaxce.workflow.fill.options import FillOptions
from jaxce.workflow.fit.posing import finds_layers
from jaxce.workflow.fit.saving import as_document, as_text
from jaxce.workflow.report.summary import table

ESTIMATING = (
    "covariance",
    "method",
    "transform",
    "family",
    "bounds",
    "max_iterations",
    "seed",
    "local_scale",
)
FEWEST_SWEEPS = 6
SCORES = {
    "cells": "Hidden cells",
    "mae": "MAE",
    "rmse": "RMSE",
    "crps": "CRPS",
    "interval_score": "Interval score",
    "coverage": "Coverage of 95% intervals",
}


def pop_estimator_options(options: dict[str, Any]) -> dict[str, Any]:
    """Remove the estimator's options from a command's, and return those that were given."""
    values = {name: options.pop(name) for name in ESTIMATING}
    return {name: value for name, value in values.items() if value is not None}


def layers_for(estimating: dict[str, Any], regions: str | None) -> LayerRequest:
    """Return how a fit with these options will look for layers."""
    automatic = finds_layers(estimating.get("method", "scoring"), regions)
    return LayerRequest(covariance=estimating.get("covariance"), automatic=automatic)


def status() -> int:
    """Return the exit status of a run that gave results."""
    stalled = any(issubclass(kind, ConvergenceWarning) for kind in warnings_so_far().values())
    return NOT_CONVERGED if stalled else 0


def estimate(data: Any, **options: Any) -> "jaxce.Fit | jaxce.Posterior":
    """Fit the data, or sample their posterior if the method is "mcmc"."""
    if options.get("method") != "mcmc":
        return jaxce.fit(data, **options)
    del options["method"]
    if options.pop("replicates") is not None:
        raise click.UsageError("--replicates does not go with --method mcmc.")
    if "regions" in options:
        raise click.UsageError("--regions goes with --method scoring, vecchia or dense, not mcmc.")
    if options.pop("local_scale", False):
        raise click.UsageError("--local-scale does not go with --method mcmc.")
    if sweeps := options.pop("max_iterations", None):
        if sweeps < FEWEST_SWEEPS:
            raise click.UsageError(f"mcmc needs --max-iterations of at least {FEWEST_SWEEPS}.")
        options |= {"num_warmup": sweeps // 3, "num_samples": sweeps - sweeps // 3}
    return jaxce.sample_posterior(data, **options)


def posterior_fill_options(filling: FillOptions) -> dict[str, Any]:
    """Return the keywords that ask a posterior for these results."""
    levels = {"quantiles": filling.levels} if filling.levels else {}
    return {"draws": filling.draws, "denoise": filling.denoise, **levels}


def posterior_document(posterior: "jaxce.Posterior") -> dict[str, object]:
    """Describe a posterior under the keys of a fit, by its medians, sds and 95% intervals."""
    pooled = {name: np.concatenate(chains) for name, chains in posterior.samples.items()}
    return {
        "method": "mcmc",
        "params": {name: np.median(draws, axis=0) for name, draws in pooled.items()},
        "stderr": {name: draws.std(axis=0) for name, draws in pooled.items()},
        "intervals": {n: np.quantile(draws, [0.025, 0.975], axis=0) for n, draws in pooled.items()},
        **{n: getattr(posterior, n) for n in ("r_hat", "ess", "converged", "warnings", "seed")},
    }


def fit(*, output: str | None, as_json: bool, overwrite: bool, quiet: bool, **options: Any) -> int:
    """Print a fit, and save it if asked."""
    estimating = pop_estimator_options(options)
    if output is not None:
        if estimating.get("method") == "mcmc":
            raise click.UsageError("-o saves one fit, and --method mcmc gives a posterior.")
        if Path(output).suffix.lower() != ".json":
            raise ValueError(f"Cannot write {output}: a fit is saved with the ending .json.")
        check_target(output, overwrite=overwrite)
    layers = layers_for(estimating, options["regions"])
    given = read_data(options, {}, layers=layers)
    if output is not None:
        check_apart([output], given.files)
    result = estimate(given.data, progress=shows_progress(quiet), **estimating, **given.keywords)
    if output is not None and isinstance(result, jaxce.Fit):
        result.save(output, overwrite=overwrite)
    if not as_json:
        click.echo(result.summary())
    elif isinstance(result, jaxce.Fit):
        click.echo(as_text(as_document(result)))
    else:
        click.echo(as_text(posterior_document(result)))
    return status()


def validate(*, as_json: bool, scheme: str | None, quiet: bool, **options: Any) -> int:
    """Print the scores of a fill of hidden data."""
    estimating = pop_estimator_options(options)
    layers = layers_for(estimating, options["regions"])
    given = read_data(options, {"--scheme": scheme}, layers=layers)
    scores = jaxce.validate(
        given.data, scheme=scheme, progress=shows_progress(quiet), **estimating, **given.keywords
    )
    if as_json:
        click.echo(as_text(scores | {"converged": not status()}))
    else:
        click.echo(score_table(scores, "cells" if given.points is None else "points"))
    return status()


def score_table(scores: dict[str, float], hidden: str = "cells") -> str:
    """Lay out the validation scores as a table of text."""
    rows = [
        [label.replace("cells", hidden), format(scores[name], "," if name == "cells" else ".4g")]
        for name, label in SCORES.items()
    ]
    return "\n".join(table(rows + [["The fit", "DID NOT CONVERGE"]] * bool(status()), (0,)))
