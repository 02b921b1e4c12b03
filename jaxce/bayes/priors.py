"""The priors that Stroud, Stein and Lysen, and Guinness and Fuentes, use in their papers."""

import math

import numpyro.distributions as dist
from numpyro.distributions.transforms import ExpTransform

PAPERS = ("stroud", "guinness-fuentes")


def paper_priors(paper: str) -> dict[str, dist.Distribution]:
    """Return the priors of "stroud" (Stroud, Stein and Lysen) or "guinness-fuentes", by name.

    Both have the improper ``1 / variance`` with a flat mean, a uniform power on (0, 2), and the
    density ``0.5 / (1 + 0.5 x)^2`` for the range, in the grid's units. Guinness and Fuentes give
    the smoothness that density too. Stroud et al. take it as uniform on (0, 50), and
    "nugget_ratio", the nugget over the variance, as uniform on (0, 10).

    Example:
        >>> round(float(jnp.exp(paper_priors("stroud")["range"].log_prob(2.0))), 4)
        0.125
    """
    if paper not in PAPERS:
        raise ValueError(f"The papers' priors are {' and '.join(PAPERS)}, not {paper!r}.")
    flat = dist.ImproperUniform(dist.constraints.real, (), ())
    long_tailed = dist.TransformedDistribution(dist.Logistic(math.log(2), 1.0), ExpTransform())
    shared = {
        "mean": flat,
        "variance": dist.TransformedDistribution(flat, ExpTransform()),
        "range": long_tailed,
        "power": dist.Uniform(0.0, 2.0),
    }
    if paper == "stroud":
        return shared | {
            "smoothness": dist.Uniform(0.0, 50.0),
            "nugget_ratio": dist.Uniform(0.0, 10.0),
        }
    return shared | {"smoothness": long_tailed}
