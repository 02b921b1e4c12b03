"""The text summary of a fit."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxce.estimate.unknowns import entry_label


class Text(str):
    """A string that a notebook or a prompt shows as it is, and not with quotes and escapes."""

    def __repr__(self) -> str:
        return str(self)


def table(rows: Sequence[Sequence[str]], left: Sequence[int]) -> list[str]:
    """Rows in aligned columns; those not numbered in ``left`` are set to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    cells = [
        [(str.ljust if i in left else str.rjust)(cell, widths[i]) for i, cell in enumerate(row)]
        for row in rows
    ]
    return ["  ".join(row).rstrip() for row in cells]


def parameter_rows(fit: Any) -> list[list[str]]:
    """One row for each number among the parameters."""
    rows = [["parameter", "estimate", "std. error", "95% interval", "MC error", ""]]
    entries = fit.covariance.entries()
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
                    remark = f"tied to {entry_label(entry.leader, index)}" if tied else "fixed"
                    rows.append([label, f"{number:.5g}", "", "", "", remark])
                continue
            low, high = (np.asarray(end)[index] for end in fit.intervals[name])
            noise = np.asarray(fit.mc_error.get(name, 0 * value))[index]
            numbers = [f"{number:.5g}", f"{error:.2g}", f"{low:.4g} to {high:.4g}"]
            rows.append(
                [label, *numbers, f"{noise:.1g}" if noise else "", fit.remarks.get(label, "")]
            )
    return rows


def summarise(fit: Any, setting: Any) -> Text:
    """The summary of a ``Fit`` with this ``Setting``."""
    grid = setting.grid
    units = [unit or "coordinate units" for unit in setting.units]
    axes = zip(setting.dims, grid.shape, grid.spacing, units, grid.periodic, strict=True)
    status = "converged" if fit.converged else "DID NOT CONVERGE"
    method = f"{fit.method}{', REML' * fit.reml}, {status}"
    facts = [
        ["Covariance", repr(fit.covariance)],
        [
            "Trend",
            setting.trend + (f", of the {setting.transform} of the data" * bool(setting.transform)),
        ],
        ["Grid", "; ".join(f"{d}: {n} x {h:.4g} {u}{', periodic' * p}" for d, n, h, u, p in axes)],
        ["Ranges in", ", ".join(units if len(set(units)) > 1 else units[:1])],
        ["Observed", f"{fit.num_observed:,} cells"],
        ["Method", f"{method} after {fit.details['iterations']} iteration(s)"],
    ]
    if "torus" in fit.details:
        torus = " x ".join(map(str, fit.details["torus"]))
        facts.append(["Torus", f"{torus}; {fit.details['invalid_steps']} step(s) backed off"])
    likelihood = f"{fit.log_likelihood:.2f} (Monte Carlo error {fit.log_likelihood_error:.2g})"
    facts.append(["Log-likelihood", f"{likelihood}; AIC {fit.aic:.1f}; BIC {fit.bic:.1f}"])
    lines = [*table(facts, (0, 1)), "", *table(parameter_rows(fit), (0, 5))]
    if fit.comparison:
        best = min(each.criterion for each in fit.comparison)
        rows = [
            [
                "compared, each with a nugget",
                "trend",
                "parameters",
                "Vecchia log-lik.",
                "criterion",
                "",
            ]
        ]
        for model, trend, count, value, criterion, chosen in fit.comparison:
            numbers = [str(count), f"{value:.1f}", f"{criterion - best:+.1f}"]
            rows.append([model, trend, *numbers, "chosen" * chosen])
        lines += ["", *table(rows, (0, 1, 5))]
    if fit.warnings:
        lines += ["", *(f"Warning: {warning}" for warning in fit.warnings)]
    return Text("\n".join(lines))
