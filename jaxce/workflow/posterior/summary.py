"""Convergence diagnostics, and the text summary of a posterior."""

from typing import Protocol

import numpy as np
import scipy
from numpyro.diagnostics import effective_sample_size, gelman_rubin

from jaxce.covariance import Covariance
from jaxce.embedding import Embedding
from jaxce.workflow.data.problem import Problem
from jaxce.workflow.report.summary import Text, table

LARGEST_R_HAT = 1.05
FEWEST_EFFECTIVE = 100


class PosteriorFacts(Protocol):
    """The fields of a ``Posterior`` that its summary reads."""

    @property
    def statistics(self) -> dict[str, np.ndarray]: ...
    @property
    def r_hat(self) -> dict[str, float]: ...
    @property
    def ess(self) -> dict[str, float]: ...
    @property
    def warnings(self) -> list[str]: ...
    @property
    def method(self) -> str: ...


def normal_scores(draws: np.ndarray) -> np.ndarray:
    """Cut each chain of ``(chain, draw)`` in two, and turn the ranks into normal quantiles."""
    half = draws.shape[1] // 2
    halves = np.concatenate([draws[:, :half], draws[:, -half:]])
    ranks = scipy.stats.rankdata(halves).reshape(halves.shape)
    return scipy.special.ndtri((ranks - 3 / 8) / (ranks.size + 1 / 4))


def diagnose(draws: np.ndarray) -> tuple[float, float]:
    """Return the rank-normalised split R-hat and the bulk effective sample size.

    The R-hat is the larger of those for location and for scale.
    """
    bulk, folded = normal_scores(draws), normal_scores(np.abs(draws - np.median(draws)))
    with np.errstate(invalid="ignore", divide="ignore"):
        r_hat = np.max([gelman_rubin(bulk), gelman_rubin(folded)])
        effective = float(effective_sample_size(bulk))
    if not np.isfinite(r_hat):  # A chain has not moved.
        return np.inf, 0.0
    # A short or antithetic chain can have an autocorrelation time near or below zero.
    most = draws.size * max(np.log10(draws.size), 1)
    return float(r_hat), float(effective if 0 < effective < most else most)


def mixing_troubles(r_hat: dict[str, float], ess: dict[str, float]) -> list[str]:
    """Return the warnings to give if the diagnostics show that the chains mixed poorly."""
    apart = [f"{name} ({x:.2f})" for name, x in r_hat.items() if x > LARGEST_R_HAT]
    few = [f"{name} ({x:.0f})" for name, x in ess.items() if x < FEWEST_EFFECTIVE]
    found = []
    if apart:
        found.append(
            f"The chains have not mixed: R-hat exceeds {LARGEST_R_HAT} for {', '.join(apart)}. "
            "Raise num_warmup and num_samples."
        )
    if few:
        found.append(
            f"There are fewer than {FEWEST_EFFECTIVE} effective draws of {', '.join(few)}. "
            "Raise num_samples."
        )
    return found


def range_units(problem: Problem) -> list[str]:
    """Return the summary's row for the units of the ranges."""
    units = [unit or "coordinate units" for unit in problem.geometry.units]
    return ["Ranges in", ", ".join(units if len(set(units)) > 1 else units[:1])]


def method_row(post: PosteriorFacts, method: str) -> list[str]:
    """Return the summary's row for the method and the number of draws."""
    chains, draws = post.statistics["diverging"].shape
    return ["Method", f"{method}; {chains} chain(s) of {draws:,} draws"]


def grid_facts(post: PosteriorFacts, problem: Problem, embedding: Embedding) -> list[list[str]]:
    """Return the summary's rows on a grid, its torus and how the imputation went."""
    statistics, shapes = post.statistics, (problem.grid.shape, embedding.torus(problem.grid))
    grid, torus = (" x ".join(map(str, shape)) for shape in shapes)
    counts = {
        "failed solves": "failed_solves",
        "invalid embeddings": "invalid_embedding",
        "divergences": "diverging",
    }
    return [
        ["Grid", f"{grid}, with {int(problem.observed.sum()):,} cells observed"],
        range_units(problem),
        ["Torus", f"{torus}, {type(embedding).__name__}"],
        method_row(post, f"imputation and {post.method}"),
        ["Solver", f"{statistics['solver_iterations'].mean():.1f} iterations per draw"],
        ["Trouble", ", ".join(f"{statistics[k].sum()} {text}" for text, k in counts.items())],
    ]


def summarise(
    post: PosteriorFacts,
    problem: Problem,
    scalars: dict[str, np.ndarray],
    template: Covariance,
    facts: list[list[str]],
) -> Text:
    """Write the summary of a ``Posterior``. ``scalars`` holds the draws of each number by label.

    The ``facts`` are the rows that follow those of the model.
    """
    scale = f", of the {problem.transform} of the data" if problem.transform else ""
    facts = [["Covariance", repr(template)], ["Trend", problem.trend_name + scale], *facts]
    if problem.readings is not None:
        facts.insert(0, ["Family", problem.readings.name])
    rows = [["parameter", "mean", "sd", "median", "95% interval", "ESS", "R-hat"]]
    for label, values in scalars.items():
        low, median, high = np.quantile(values, [0.025, 0.5, 0.975])
        numbers = [f"{values.mean():.5g}", f"{values.std():.2g}", f"{median:.5g}"]
        mixing = [f"{post.ess[label]:.0f}", f"{post.r_hat[label]:.3f}"]
        rows.append([label, *numbers, f"{low:.4g} to {high:.4g}", *mixing])
    lines = [*table(facts, (0, 1)), "", *table(rows, (0,))]
    if post.warnings:
        lines += ["", *(f"Warning: {warning}" for warning in post.warnings)]
    return Text("\n".join(lines))
