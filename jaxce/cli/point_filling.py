"""``jaxce fill`` for scattered points, and for predictions at sites."""

from typing import TYPE_CHECKING, Any

import click

from jaxce.cli.fitting import estimate, posterior_fill_options, status
from jaxce.cli.outputs import Outputs
from jaxce.cli.point_inputs import Data, refuse_rotated
from jaxce.cli.point_targets import AtSites, Layout, OnMap
from jaxce.covariance import Covariance
from jaxce.workflow.data.problem import Problem
from jaxce.workflow.fill.options import FillOptions
from jaxce.workflow.fit.filling import fit_and_predict
from jaxce.workflow.fit.fitting import fit_problem
from jaxce.workflow.fit.options import FitOptions, split_keywords
from jaxce.workflow.fit.posing import pose_for
from jaxce.workflow.fit.result import Fit

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def fill_points(
    data: Data,
    layout: Layout,
    outputs: Outputs,
    filling: FillOptions,
    covariance: Covariance | None,
    saved: Fit | None,
    estimating: dict[str, Any],
    progress: bool,
) -> int:
    """Fit or apply a model, predict where the layout says, and write the results."""
    if data.points is None:
        _check_sites_on_grid(data, layout, outputs)
    posing, others = split_keywords(data.keywords | estimating)
    fitting = None
    if others.get("method") != "mcmc":
        fitting = FitOptions.from_keywords(covariance, progress=progress, **others)
    problem: Any = (
        pose_for(data.data, covariance, fitting, **posing)
        if saved is None
        else _pose_for_saved(data, saved, posing)
    )
    places: OnMap | AtSites
    if layout.at is None:
        places = OnMap.of(layout, data, problem, outputs, filling.draws)
    else:
        places = AtSites.of(layout, data, problem, outputs)
    filling = outputs.with_figure_levels(filling, problem)
    filling.check(problem)

    if fitting is None:
        posterior = estimate(
            data.data, covariance=covariance, progress=progress, **posing, **others
        )
        outputs.say(f"{posterior.summary()}\n")
        result = places.from_posterior(posterior, **posterior_fill_options(filling))
        covariance = None  # There is no single one for the figure's variogram.
    elif saved is not None:
        table = saved._predict(problem, places.targets, filling, fitting.seed, progress)
        result, covariance = places.from_table(table), saved.covariance
    else:
        fitted, table = fit_and_predict(problem, covariance, fitting, filling, places.targets)
        if fitted is None and "method" in others:  # A fixed model's likelihood was asked for.
            fitted = fit_problem(problem, covariance, fitting)
        if fitted is not None:
            outputs.say_fit(fitted)
            problem, covariance = fitted._as_fitted(problem), fitted.covariance
        result = places.from_table(table)

    def figure() -> "Figure":
        from jaxce.workflow.report.figure import draw_fit

        return draw_fit(problem, covariance, result)

    if data.points is not None:
        left_out = result.attrs["jaxce_rows_left_out"] = data.points.left_out
        outputs.say(
            f"Rows: {len(data.points):,} with {', '.join(data.points.variables)} at "
            f"{', '.join(data.headings.values())}{f'; {left_out:,} left out' * bool(left_out)}."
        )
    if len(units := set(data.units.values())) == 1 and (unit := units.pop()):
        for name in set(result.data_vars) - {"observed", "scale"}:
            result[name].attrs["units"] = unit
    result.attrs["jaxce_converged"] = int(not status())
    places.write(result, outputs, figure)
    return status()


def _check_sites_on_grid(data: Data, layout: Layout, outputs: Outputs) -> None:
    """Refuse what predictions at sites cannot do for a grid."""
    refuse_rotated(data.data, "--at")
    given = {"--plot": outputs.plot, "--max-distance": layout.max_distance}
    for flag, value in (given | {"--replicates": data.keywords["replicates"]}).items():
        if value is not None:
            raise click.UsageError(f"{flag} does not go with --at if the input is a grid.")


def _pose_for_saved(data: Data, saved: Fit, posing: dict[str, Any]) -> Problem:
    """Pose the data for a saved fit, which must be one to data of their kind."""
    if data.points is None:
        return saved._pose(data.data, **posing)
    if not saved._setting.scattered:
        raise ValueError(
            f"--model was fitted to a grid. For points, give --covariance '{saved.covariance!r}'."
        )
    if (
        saved._setting.has_errors
        and data.points.error_sd is None
        and posing.get("error_sd") is None
    ):
        raise ValueError(
            "The fit was made with --error-sd, so its covariance leaves those errors out. Give "
            "these data's, or 0 if they have none."
        )
    return saved._points(data.data, **posing)
