"""Summarise the numbers of a study's replicates in its table."""

from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr

from jaxce.arrays import AnyArray
from jaxce.estimate.unknowns import Slot

PER_PARAMETER = ("estimate", "stderr", "low", "high", "chain_lag_1", "chain_ess")
DIMS = ("replicate", "estimator", "parameter")

Records = dict[str, np.ndarray]


def as_records(
    rows: Sequence[Sequence[Mapping[str, object]]], estimators: int, size: int
) -> Records:
    """Gather the rows, by replicate and estimator, into arrays by name.

    An entry that a row lacks is NaN, or 0 for "iterations" and true for "failed".
    """
    blanks = dict.fromkeys(PER_PARAMETER, np.full(size, np.nan))
    return {
        name: np.array(
            [[row.get(name, blank) for row in each] for each in rows], blank.dtype
        ).reshape(-1, estimators, *blank.shape)
        for name, blank in (blanks | {"failed": np.array(True), "iterations": np.array(0)}).items()
    }


def summary_table(
    records: Records,
    labels: Sequence[str],
    slots: Sequence[Slot],
    truth: AnyArray,
    dense: str | None,
) -> xr.Dataset:
    """Return the summaries over the replicates that did not fail, and the records behind them."""
    coords = {"estimator": list(labels), "parameter": [slot.label for slot in slots]}
    each = xr.Dataset({name: (DIMS[: rows.ndim], rows) for name, rows in records.items()}, coords)
    each["truth"] = ("parameter", truth)
    # An ellipse that is turned by a half turn is the same one.
    period = xr.DataArray([slot.rule.period for slot in slots], dims="parameter")
    turns = (period * ((each.estimate - each.truth) / period).round()).fillna(0)
    each = each.assign({name: each[name] - turns for name in ("estimate", "low", "high")})

    sound = each[list(PER_PARAMETER)].where(~each.failed)
    errors = sound.estimate - each.truth
    reference = np.nan if dense is None else sound.estimate.sel(estimator=dense, drop=True)
    covered = (sound.low <= each.truth) & (each.truth <= sound.high)
    summaries = xr.Dataset(
        {
            "bias": errors,
            "rmse": errors**2,
            "difference_from_dense": (sound.estimate - reference) ** 2,
            "coverage": covered.where(errors.notnull() & sound.low.notnull()),
            "lag_1_correlation": sound.chain_lag_1,
            "effective_sample_size": sound.chain_ess,
        }
    )
    summaries = summaries.sum("replicate", min_count=1) / summaries.count("replicate")
    roots = {name: summaries[name] ** 0.5 for name in ("rmse", "difference_from_dense")}
    return summaries.assign(roots | {"failures": each.failed.sum("replicate")}).merge(each)
