"""The text summary of a fit."""

from collections.abc import Mapping, Sequence
from typing import Any, Protocol

import numpy as np

from jaxce.covariance import Covariance
from jaxce.covariance.base import summands
from jaxce.estimate.unknowns import entry_label
from jaxce.families import Binomial, Family, Poisson
from jaxce.grid import Grid
from jaxce.workflow.data.readings import APPROXIMATION, describe_family
from jaxce.workflow.report.marked_intervals import MarkedIntervals
from jaxce.workflow.report.stack_words import model_in_words, treatment

MOST_BRIEF_ROWS = 20  # A longer table would push the model in words off the screen.


class FitFacts(Protocol):
    """The fields of a ``Fit`` that its summary reads."""

    @property
    def covariance(self) -> Covariance: ...
    @property
    def params(self) -> Mapping[str, float | np.ndarray]: ...
    @property
    def stderr(self) -> Mapping[str, float | np.ndarray]: ...
    @property
    def mc_error(self) -> Mapping[str, float | np.ndarray]: ...
    @property
    def intervals(self) -> Mapping[str, Sequence[float | np.ndarray]]: ...
    @property
    def remarks(self) -> Mapping[str, str]: ...
    @property
    def converged(self) -> bool: ...
    @property
    def method(self) -> str: ...
    @property
    def reml(self) -> bool: ...
    @property
    def num_observed(self) -> int: ...
    @property
    def comparison(self) -> Sequence[tuple[str, str, int, float, float, bool]]: ...
    @property
    def warnings(self) -> Sequence[str]: ...
    @property
    def details(self) -> Mapping[str, Any]: ...
    @property
    def log_likelihood(self) -> float: ...
    @property
    def log_likelihood_error(self) -> float: ...
    @property
    def aic(self) -> float: ...
    @property
    def bic(self) -> float: ...


class SettingFacts(Protocol):
    """The fields of a fit's ``Setting`` that its summary reads."""

    @property
    def grid(self) -> Grid: ...
    @property
    def dims(self) -> tuple[str, ...]: ...
    @property
    def units(self) -> tuple[str, ...]: ...
    @property
    def trend(self) -> str: ...
    @property
    def transform(self) -> str | None: ...
    @property
    def replicates(self) -> str | None: ...
    @property
    def layers(self) -> tuple[str, ...]: ...
    @property
    def has_errors(self) -> bool: ...
    @property
    def scattered(self) -> bool: ...
    @property
    def family(self) -> Family | None: ...
    @property
    def bounds(self) -> tuple[float, float] | None: ...
    @property
    def has_exposure(self) -> bool: ...
    @property
    def local_scale(self) -> bool | None: ...


class Text(str):
    """A string that a notebook or a prompt shows as it is, and not with quotes and escapes."""

    def __repr__(self) -> str:
        return str(self)


def table(rows: Sequence[Sequence[str]], left: Sequence[int]) -> list[str]:
    """Lay out rows in aligned columns. Columns not numbered in ``left`` are right-aligned."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    cells = [
        [(str.ljust if i in left else str.rjust)(cell, widths[i]) for i, cell in enumerate(row)]
        for row in rows
    ]
    return ["  ".join(row).rstrip() for row in cells]


def parameter_rows(fit: FitFacts) -> list[list[str]]:
    """Return the table of estimates: a heading, and a row for each entry of each parameter."""
    rows = [["parameter", "estimate", "std. error", "95% interval", "MC error", ""]]
    entries, intervals = fit.covariance.entries(), MarkedIntervals.of(fit.intervals)
    for name, value in fit.params.items():
        entry = entries.get(name)
        tied = entry and entry.leader != name and entry.leader in fit.stderr
        for index in np.ndindex(np.shape(value)):
            if entry and not entry.declaration.is_listed(index):
                continue
            label, number = entry_label(name, index), np.asarray(value)[index]
            error = np.asarray(fit.stderr.get(name, 0 * value))[index]
            if error == 0 and label not in fit.remarks:
                if len(index) < 2 or number:
                    remark = "fixed"
                    if entry and tied:
                        remark = f"tied to {entry_label(entry.leader, index)}"
                    rows.append([label, f"{number:.5g}", "", "", "", remark])
                continue
            low, high = (float(np.asarray(end)[index]) for end in intervals[name])
            noise = np.asarray(fit.mc_error.get(name, 0 * value))[index]
            numbers = [f"{number:.5g}", f"{error:.2g}", f"{low:.4g} to {high:.4g}"]
            remarks = filter(None, [intervals.mark(label, low, high), fit.remarks.get(label)])
            rows.append([label, *numbers, f"{noise:.1g}" if noise else "", "; ".join(remarks)])
    return rows


def early_stop_sentence(movement: float) -> str:
    """Say that the estimate is that for a map, which lies so many sds from that at the maximum."""
    amount = f"about {movement:.1%}" if movement >= 0.001 else "under 0.1%"
    return (
        f"Estimating stopped when further steps would move the map by {amount} of "
        "its sd. Use fit for the exact maximum and its standard errors."
    )


def trend_in_words(setting: SettingFacts) -> str:
    """Name the trend, and the scale on which it lies unless that is the data's own."""
    if isinstance(setting.family, Poisson):
        return f"{setting.trend}, of the log of the intensity"
    if isinstance(setting.family, Binomial):
        return f"{setting.trend}, of the log of the odds"
    return setting.trend + f", of the {setting.transform} of the data" * bool(setting.transform)


def summarise(
    fit: FitFacts, setting: SettingFacts, map_movement: float | None = None, brief: bool = False
) -> Text:
    """Write the summary of a fit with this setting, which may have stopped early for a map.

    A ``brief`` one leaves out a long table of parameters, if the model is given in words.
    """
    grid = setting.grid
    units = [unit or "coordinate units" for unit in setting.units]
    axes = zip(setting.dims, grid.shape, grid.spacing, units, grid.periodic, strict=True)
    axes_text = [f"{d}: {n} x {h:.4g} {u}{', periodic' * p}" for d, n, h, u, p in axes]
    if not grid.is_regular:
        span = grid.extent[0] - grid.spacing[0]
        axes_text[0] = f"{setting.dims[0]}: {grid.shape[0]} layers over {span:.4g} {units[0]}"
    observed = f"{fit.num_observed:,} cells"
    if setting.scattered:
        spans = zip(setting.dims, grid.extent, grid.spacing, units, grid.periodic, strict=True)
        axes_text = [
            f"{d} round the globe" if p else f"{d} over {float(f'{n - h:.4g}'):,.12g} {u}"
            for d, n, h, u, p in spans
            if u != "bands"
        ]
        left_out = fit.details.get("rows_left_out", 0)
        observed = f"{fit.num_observed:,} values" + f" ({left_out:,} rows left out)" * bool(
            left_out
        )
    units = [unit for unit in units if unit != "bands"]
    status = "converged" if fit.converged else "DID NOT CONVERGE"
    method = f"{fit.method}{', REML' * fit.reml}, {status}"
    # A stack's model is too long for one line.
    first, *others = summands(fit.covariance) if setting.layers else (fit.covariance,)
    facts = [
        ["Covariance", repr(first)],
        *(["", f"+ {term!r}"] for term in others),
        ["Trend", trend_in_words(setting)],
        ["Points" if setting.scattered else "Grid", "; ".join(axes_text)],
        ["Ranges in", ", ".join(units if len(set(units)) > 1 else units[:1])],
        ["Observed", observed + ", with their own error_sd" * setting.has_errors],
        ["Method", f"{method} after {fit.details['iterations']} iteration(s)"],
    ]
    if is_approximate := bool(setting.family or setting.bounds):
        known = f", with {setting.family and setting.family.known_name}" * setting.has_exposure
        facts.insert(0, ["Family", describe_family(setting.family, setting.bounds) + known])
    if setting.layers:
        facts.insert(0, ["Layers", treatment(setting.layers, setting.dims, setting.replicates)])
    if setting.local_scale is not False:
        when = "" if setting.local_scale else ", if the data show any"
        facts.append(["Local scale", f"a map's sd follows its calm and rough parts{when}"])
    if "torus" in fit.details:
        torus = " x ".join(map(str, fit.details["torus"]))
        facts.append(["Torus", f"{torus}; {fit.details['invalid_steps']} step(s) backed off"])
    likelihood = f"{fit.log_likelihood:.2f} (Monte Carlo error {fit.log_likelihood_error:.2g})"
    facts.append(["Log-likelihood", f"{likelihood}; AIC {fit.aic:.1f}; BIC {fit.bic:.1f}"])
    if is_approximate:
        facts.append(["Accuracy", f"the results and the log-likelihood are {APPROXIMATION}"])
    lines = [*table(facts, (0, 1)), ""]
    parts = model_in_words(fit.covariance, setting.layers, setting.units) if setting.layers else []
    if parts:
        lines += [*table([["The stack is the sum of", ""], *parts], (0, 1)), ""]
    estimates = parameter_rows(fit)
    if brief and parts and len(estimates) > MOST_BRIEF_ROWS:
        lines += ["Use fit for the table of its parameters."]
    else:
        legend = MarkedIntervals.of(fit.intervals).legend()
        lines += [*table(estimates, (0, 5)), *[""] * bool(legend), *legend]
    if fit.comparison:
        best = min(criterion for *_, criterion, _ in fit.comparison)
        has_nugget = setting.family is None or setting.family.shows_nugget
        heading = "compared" + ", each with a nugget" * has_nugget
        rows = [[heading, "trend", "parameters", "Vecchia log-lik.", "criterion", ""]]
        for model, trend, count, value, criterion, chosen in fit.comparison:
            numbers = [str(count), f"{value:.1f}", f"{criterion - best:+.1f}"]
            rows.append([model, trend, *numbers, "chosen" * chosen])
        lines += ["", *table(rows, (0, 1, 5))]
    if map_movement is not None and fit.converged:
        lines += ["", early_stop_sentence(map_movement)]
    if fit.warnings:
        lines += ["", *(f"Warning: {warning}" for warning in fit.warnings)]
    return Text("\n".join(lines))
