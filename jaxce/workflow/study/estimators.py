"""Build a study's estimators from the user's description, and read numbers from their results."""

import hashlib
import inspect
from collections.abc import Callable, Mapping, Sequence
from types import ModuleType
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxce.arrays import AnyArray
from jaxce.covariance import Covariance
from jaxce.covariance.kinds import Z_95
from jaxce.embedding.choice import check_model
from jaxce.estimate.estimators import ESTIMATORS, choose_method
from jaxce.estimate.task import Estimate
from jaxce.estimate.unknowns import Slot, Unknowns
from jaxce.studies.estimators import Maximiser
from jaxce.studies.program import Trial
from jaxce.workflow.data.problem import Problem
from jaxce.workflow.fit.options import check_options
from jaxce.workflow.fit.regions import checked_regions

Row = dict[str, object]
# A method's name, a dict of it and its options, or a function of a key and the data.
Description = str | Mapping[str, object] | Callable[[Array, Array], object]
Descriptions = Description | Sequence[Description] | Mapping[str, Description]


class Estimator(NamedTuple):
    """An estimator in a study.

    Attributes:
        run: A pytree that maps a key and a trial to a result, inside the program.
        read: Maps one result, on the host, to "failed", "iterations" and numbers per parameter.
        identity: A text that tells this estimator from others in a checkpoint.
    """

    run: Callable[[Array, Trial], object]
    read: Callable[[Any], Row]
    identity: str


class Function(eqx.Module):
    """A user's function of a key and the data."""

    function: Callable[[Array, Array], object] = eqx.field(static=True)
    slots: tuple[Slot, ...] = eqx.field(static=True)

    def __call__(self, key: Array, trial: Trial) -> tuple[AnyArray, AnyArray, Array]:
        result = self.function(key, trial.data)
        params = getattr(result, "params", result)
        names = dict.fromkeys(slot.parameter for slot in self.slots)
        if not isinstance(params, Mapping) or not names.keys() & params.keys():
            raise ValueError(
                "An estimator's function must return a dict with some of "
                f"{', '.join(names)}, or an object that has one as .params."
            )
        values = by_slot(params, self.slots, jnp)
        errors = pick_entries(getattr(result, "stderr", {}), self.slots, jnp)
        given = np.array([slot.parameter in params for slot in self.slots])
        sound = jnp.isfinite(values[given]).all() & getattr(result, "converged", True)
        return values, errors, ~sound


def by_slot(
    params: Mapping[str, ArrayLike], slots: tuple[Slot, ...], xp: ModuleType = np
) -> AnyArray:
    """Return the value that these parameters give each slot."""
    arrays = {
        slot.name: slot.declaration.decompose(xp.asarray(params[slot.parameter], float))
        for slot in slots
        if slot.parameter in params
    }
    return pick_entries(arrays, slots, xp)


def pick_entries(
    arrays: Mapping[str, ArrayLike], slots: tuple[Slot, ...], xp: ModuleType
) -> AnyArray:
    """Pick one number per slot from the arrays, or NaN where its array is absent.

    A single number serves every axis.
    """

    def entry(slot: Slot) -> AnyArray:
        value = xp.asarray(arrays.get(slot.name, np.nan), float)
        if value.ndim == 0 and not slot.rule.is_relative:
            return value
        return value[slot.index] if value.ndim == len(slot.index) else xp.asarray(np.nan)

    return xp.stack([entry(slot) for slot in slots])


def label_estimators(estimators: Any) -> dict[str, Description]:
    """Return the estimators by their labels."""
    if not isinstance(estimators, Mapping):
        listed = list(estimators) if isinstance(estimators, list | tuple) else [estimators]
        estimators = {getattr(each, "__name__", str(each)): each for each in listed}
        if len(estimators) < len(listed) or any(isinstance(each, Mapping) for each in listed):
            raise ValueError('Give the estimators labels: {"quick": {"method": "em", ...}, ...}.')
    if not estimators:
        raise ValueError("A study needs at least one estimator.")
    return {str(label): each for label, each in estimators.items()}


def build_estimator(
    description: Description,
    pilot: Problem,
    truth: Covariance,
    model: Covariance,
    slots: tuple[Slot, ...],
) -> Estimator:
    """Build an estimator from a method's name, a dict of it and its options, or a function.

    ``pilot`` is a data set like the study's, and ``slots`` end with the trend's coefficients.
    """
    if callable(description):
        return Estimator(Function(description, slots), function_row, source_digest(description))
    options: dict[str, Any] = (
        dict(description) if isinstance(description, Mapping) else {"method": description}
    )
    identity = repr(sorted((name, option_text(value)) for name, value in options.items()))
    method = options.pop("method", None)
    check_model(model, pilot.grid, options.get("embedding"), complete=False)
    if method == "mcmc":
        from jaxce.workflow.study.chain import Chain  # It loads NumPyro.

        chain = Chain.of(pilot, truth, model, **options)
        return Estimator(chain, chain.row, identity)
    if not isinstance(method, str) or method not in ESTIMATORS:
        raise ValueError(
            f"An estimator is {', '.join(ESTIMATORS)}, mcmc or a function, not {method!r}."
        )
    choose_method(method, set(options))
    check_options(options)
    embedding, restricted = options.pop("embedding", None), bool(options.pop("reml", False))
    checked_regions(None, model, pilot, method, embedding)
    options |= ESTIMATORS[method].choose_options(truth, pilot.grid, embedding)
    run = Maximiser(method, embedding, restricted, tuple(options.items()))
    return Estimator(run, lambda result: maximum_row(result[0], result[1], slots), identity)


def maximum_row(unknowns: Unknowns, estimate: Estimate, slots: tuple[Slot, ...]) -> Row:
    """Return the estimates, standard errors and intervals, by the rules of ``jaxce.fit``."""
    row: Row = {"failed": True, "iterations": estimate.iterations}
    if not np.isfinite(estimate.x).all() or not np.isfinite(estimate.coefficients).all():
        return row
    values = np.append(unknowns.values(estimate.x), estimate.coefficients[0])
    own_errors = unknowns.errors(estimate.x, estimate.covariance)
    errors = np.append(own_errors, np.sqrt(np.diag(estimate.spread[0])))
    triples = zip(slots, values, errors, strict=True)
    low, high = np.transpose([slot.rule.interval(value, error) for slot, value, error in triples])
    numbers = {"estimate": values, "stderr": errors, "low": low, "high": high}
    return row | numbers | {"failed": not estimate.converged}


def function_row(result: tuple[np.ndarray, np.ndarray, np.ndarray]) -> Row:
    """Return the row of a user's function: estimates, standard errors and symmetric intervals."""
    values, errors, failed = result
    ends = {"low": values - Z_95 * errors, "high": values + Z_95 * errors}
    return {"estimate": values, "stderr": errors, "failed": failed} | ends


def source_digest(function: Callable) -> str:
    """Return a hash of a function's source or, where Python cannot find that, of its name."""
    try:
        text = inspect.getsource(function)
    except (OSError, TypeError):
        text = getattr(function, "__qualname__", type(function).__name__)
    return hashlib.sha256(text.encode()).hexdigest()


def option_text(option: object) -> str:
    """Write an option as text that is the same in every process."""
    if isinstance(option, Mapping):
        return repr(sorted((name, option_text(value)) for name, value in option.items()))
    if hasattr(option, "log_prob"):
        return repr(
            (type(option).__name__, [np.asarray(x).tolist() for x in jax.tree.leaves(option)])
        )
    return "optimizer" if hasattr(option, "update") else repr(option)
