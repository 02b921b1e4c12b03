"""How the checkpoints of chains and of studies tell one covariance from another."""

import jax
import numpy as np

from jaxce.covariance import Covariance, Product, Sum
from jaxce.covariance.parameters import Parameter
from jaxce.io.checkpoint import OneOf, digest


def form_of(cov: Covariance) -> str:
    """Return the families and how they are joined, such as "Sum(Matern, Nugget)"."""
    name, joins = type(cov).__name__, isinstance(cov, Sum | Product) or cov.layer_axes
    return f"{name}({', '.join(map(form_of, cov.inner()))})" if joins else name


def as_lists(value: Parameter) -> object:
    """Convert a parameter to numbers and lists for JSON. None marks an entry that is estimated."""
    if isinstance(value, list | tuple):
        return [as_lists(entry) for entry in value]
    return None if value is None else np.asarray(value, float).tolist()


def covariance_identity(cov: Covariance) -> dict[str, object]:
    """Describe a covariance by its form, its parameters and its ties.

    Any other arrays, such as weights, are given as hashes.
    """
    parameters = {id(leaf) for leaf in jax.tree.leaves(cov.params)}
    return {
        "form": form_of(cov),
        "parameters": {name: as_lists(value) for name, value in cov.params.items()},
        "ties": {n: entry.leader for n, entry in cov.entries().items() if entry.leader != n},
        "arrays": sorted(digest(x) for x in jax.tree.leaves(cov) if id(x) not in parameters),
    }


def version_1_identity(cov: Covariance) -> list[OneOf]:
    """Describe a covariance as a file of version 1 does: by its text and a hash of its numbers.

    Those files took the text from ``repr`` and the order of the numbers from the pytree. Either
    may change, so both are also worked out here from the parameters.
    """
    leaves = jax.tree.leaves(cov), jax.tree.leaves(list(cov.params.values()))
    complete = [each for each in leaves if len(each) == len(leaves[0])]
    return [OneOf(version_1_text(cov), repr(cov)), OneOf(*(digest(*each) for each in complete))]


def version_1_text(cov: Covariance) -> str:
    """Return the ``repr`` that a stationary covariance had in those files."""

    def number(value: Parameter) -> str:
        if isinstance(value, list):
            return f"({', '.join(map(number, value))})"
        return "None" if value is None else f"{value:.6g}"

    if isinstance(cov, Sum):
        return " + ".join(map(version_1_text, cov.terms))
    if isinstance(cov, Product):
        texts = [(version_1_text(term), isinstance(term, Sum)) for term in cov.terms]
        return " * ".join(f"({text})" if bracketed else text for text, bracketed in texts)
    shown = [
        f"{'variance' if name == 'nugget' else name}={number(as_lists(value))}"
        for name, value in cov.params.items()
        if value is not None or name == "angle"
    ]
    # No file of version 1 has a tie, so this matches none.
    shown += ["tied"] if cov.tie else []
    return f"{type(cov).__name__}({', '.join(shown)})"
