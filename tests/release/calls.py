"""A spread of calls by public names only, so that any version of jaxce can run them.

Each call gives, by name, its numbers and the absolute error that is allowed in them, or a text.
Exact algebra is allowed rounding; what rests on random numbers, a few Monte Carlo errors.

The recorded files come from the first release (a302b59), and later code must not rewrite them.
To record a new call, put that release on the path and run ``python calls.py NAME ...``.
"""

import inspect
import json
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxce
from jaxce import Exponential, Gaussian, Matern, Nugget

HERE = Path(__file__).parent
GRID = jaxce.Grid((14, 12))
CELLS = np.indices(GRID.shape).reshape(2, -1).T
LABELS = np.indices(GRID.shape)[1] >= 6
KNOWN = Matern(2.0, 2.5, 0.8) + Nugget(0.2)


class EveryKind(jaxce.Covariance):
    """A user's family with a parameter of each kind."""

    sill: float = jaxce.parameter(kind="variance")
    length: float = jaxce.parameter(kind="range")
    noise: float = jaxce.parameter(kind="nugget")
    turn: float = jaxce.parameter(kind="angle")
    power: float = jaxce.parameter(1.0, search=(0.3, 3.0), maximum=1.9, kind="positive")
    stretch: float = jaxce.parameter(0.2, search=(-3.0, 3.0), kind="real")

    def covariance(self, lags):
        cos, sin = jnp.cos(self.turn), jnp.sin(self.turn)
        along, across = (lags @ jnp.stack(axis) for axis in ([cos, sin], [-sin, cos]))
        origin = jnp.all(lags == 0, axis=-1)
        squared = (
            jnp.where(origin, 1, along**2 + jnp.exp(2 * self.stretch) * across**2) / self.length**2
        )
        correlation = jnp.exp(-(squared ** (self.power / 2)))
        return jnp.where(origin, self.sill + self.noise, self.sill * correlation)


def scene(seed=0, ranges=(3.0, 3.0), angle=0.0):
    """An exponential field with noise, a hole and scattered gaps, made without jaxce."""
    random, cos, sin = np.random.RandomState(seed), np.cos(angle), np.sin(angle)
    places = CELLS @ np.array([[cos, -sin], [sin, cos]]) / ranges
    matrix = 2 * np.exp(-np.linalg.norm(places[:, None] - places, axis=-1))
    field = np.linalg.cholesky(matrix + 0.3 * np.eye(len(CELLS))) @ random.randn(len(CELLS))
    field = 5 + field.reshape(GRID.shape)
    field[4:7, 3:7] = field[random.rand(*GRID.shape) < 0.1] = np.nan
    return field


def close(value, share=1e-7):
    """Numbers that may be off by this share of the largest."""
    return value, share * np.nanmax(np.abs(value))


def estimates(result):
    """Within 5% of a standard error, and four Monte Carlo errors of a difference."""
    numbers = {"names": ", ".join(sorted(result.params)), "converged": str(bool(result.converged))}
    random = any(np.any(error) for error in result.mc_error.values())
    for name, error in result.stderr.items():
        noise = np.asarray(result.mc_error.get(name, 0.01 * random * error))
        numbers[name] = result.params[name], 0.05 * np.asarray(error) + 4 * 2**0.5 * noise
        numbers[f"stderr of {name}"] = close(error, 0.3 if random else 0.03)
    return numbers


def fitted(name, data, cov, **options):
    """The numbers of a fit, which is also saved while the calls are being recorded."""
    fit = jaxce.fit(data, cov, progress=False, **options)
    if __name__ == "__main__":
        fit.save(HERE / "fits" / f"{name}.json", overwrite=True)
        (HERE / "fits" / f"{name}.txt").write_text(fit.summary() + "\n")
    return estimates(fit) | {
        "order": ", ".join(fit.params),
        "remarks": str(fit.remarks),
        "compared": str([(each.model, each.trend, each.chosen) for each in fit.comparison]),
        "num_parameters": (fit.num_parameters, 0),
        "log_likelihood": (fit.log_likelihood, 0.02 + 6 * fit.log_likelihood_error),
    }


def models():
    listed = [
        KNOWN,
        Matern(range=(None, 3.0), angle=0.3) * (Gaussian() + Nugget()) + Nugget(0.1),
        Exponential(1.0, ((None, 0), (None, None))) + jaxce.Cauchy(power=1.0),
        jaxce.Spherical(range=(None, None), angle=None, init={"range": 2.0}),
        jaxce.Nonstationary.from_labels(jaxce.QuasiMatern(), LABELS) + jaxce.PoweredExponential(),
        EveryKind(1.0, 2.0, stretch=-0.5) + Nugget(),
    ]
    return {f"model {n}": f"{cov!r}: {list(cov.params)}" for n, cov in enumerate(listed)}


def simulate():
    key, torus = jax.random.key(1), jaxce.Wrapped(shape=(24, 20))
    return {
        "field": close(jaxce.simulate(key, KNOWN, GRID)),
        "eigenvalues": close(jaxce.embed(KNOWN, GRID, torus).eigenvalues),
    }


def condition():
    known = jaxce.condition(KNOWN, GRID, scene(), trend="linear", tolerance=1e-9)
    return {"mean": close(known.mean, 1e-6)}


def likelihoods():
    given = KNOWN, GRID, scene(), 5.0
    return {
        "dense": close(jaxce.dense_log_likelihood(*given)),
        "vecchia": (jaxce.vecchia_log_likelihood(*given), 0.1),
        "whittle": close(jaxce.whittle_log_likelihood(*given, taper=0.1)),
        "debiased": close(jaxce.whittle_log_likelihood(*given, debiased=True)),
        "exact": (jaxce.log_likelihood(jax.random.key(0), *given), 0.2),
    }


def em():
    return estimates(jaxce.em(jax.random.key(0), Exponential() + Nugget(0.3), GRID, scene()))


def fill():
    out = jaxce.fill(scene(), KNOWN, sd_error=0.01, progress=False)
    return {"filled": close(out.filled.values, 1e-4), "sd": (out.sd.values, 0.05 * out.sd.values)}


def validate():
    scores = jaxce.validate(scene(), KNOWN, progress=False)
    return {name: close(value, 0.05) for name, value in scores.items()}


def sample_posterior():
    cov, torus = Exponential() + Nugget(0.3), jaxce.Wrapped(shape=(30, 30))
    posterior = jaxce.sample_posterior(
        scene(), cov, embedding=torus, num_warmup=100, num_samples=600, progress=False
    )
    return {
        name: (np.median(draws), 6 * draws.std() / posterior.ess[name] ** 0.5)
        for name, draws in posterior.samples.items()
    }


def study():
    truth = Exponential(1.0, 3.0)
    table = jaxce.study(truth, jaxce.Grid(40), "dense", replicates=4, gaps="random", progress=False)
    names = ("estimate", "stderr", "low", "high", "bias", "rmse", "coverage")
    return {name: close(table[name].values, 0.01) for name in names} | {
        "parameters": str(table.parameter.values.tolist())
    }


def fit_call(name, data, cov, method="dense", **options):
    return lambda: fitted(name, data, cov, method=method, **options)


NOISY, OBLIQUE = Exponential() + Nugget(), scene(2, (6.0, 1.5), 0.6)
FITS = {
    "dense": (scene(), NOISY),
    "scoring": (scene(), NOISY, "scoring"),
    "vecchia": (scene(), NOISY, "vecchia"),
    "debiased": (scene(), Exponential(), "debiased"),
    "automatic": (scene(), None, None),
    "anisotropy": (OBLIQUE, Exponential(range=(None, None), angle=None) + Nugget(0.3)),
    "range_matrix": (OBLIQUE, Exponential(range=((None, 0), (None, None))) + Nugget(0.3)),
    "product": (scene(), Exponential() * Gaussian(range=9.0) + Nugget(0.3)),
    "every_kind": (OBLIQUE, EveryKind(power=1.0, stretch=1.1)),
    "plain_kinds": (OBLIQUE, EveryKind(2.0, 5.0, 0.3, 0.6)),
}
CALLS = {
    call.__name__: call
    for call in (models, simulate, condition, likelihoods, em, fill, validate, study)
} | {name: fit_call(name, *arguments) for name, arguments in FITS.items()}
CALLS |= {
    "regions": fit_call("regions", scene() * (1 + LABELS), Exponential(range=2.0), regions=LABELS),
    # By default EM may stop after three steps here, too few to know its own Monte Carlo error.
    "long_em": fit_call("long_em", scene(), Exponential() + Nugget(0.3), "em", mc_error=0.04),
    "transform": fit_call("transform", np.exp(scene()), NOISY, transform="log"),
    "reml": fit_call("reml", scene(), NOISY, trend="linear", reml=True, spacing=(2.0, 3.0)),
    "replicates": fit_call("replicates", np.stack([scene(), scene(1)]), NOISY, replicates=0),
    "sample_posterior": sample_posterior,
}


def run(name):
    """One call, in double precision."""
    with jax.enable_x64(True):
        return CALLS[name]()


def arguments_of(function):
    """Each argument's name and kind, and its default if that is a plain value."""

    def default(value):
        plain = value is None or isinstance(value, bool | int | float | str | tuple)
        return "required" if value is inspect.Parameter.empty else repr(value) if plain else "other"

    listed = inspect.signature(function).parameters.values()
    return [[each.name, each.kind.name, default(each.default)] for each in listed]


# All members of these classes are public; of the others, those that the manual names.
RESULTS = ("Fit", "Posterior", "Grid", "FilledMap")
MEMBERS = (
    *("params", "with_params", "covariance", "correlation", "spectral_density", "lattice_spectrum"),
    *("variance", "range", "angle", "smoothness", "power", "decay", "components", "from_labels"),
    *("oversampling", "shape", "eigenvalues", "valid", "matvec", "solve", "logdet", "log_prob"),
    *("sample", "mean", "sd", "info", "factor", "torus"),
)


def interface():
    """The arguments of each public name and of the classes' methods; None for an attribute."""
    found = {}
    for module in (jaxce, jaxce.bayes):
        for name in module.__all__:
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            is_class = inspect.isclass(value) and not issubclass(value, Warning)
            takes_arguments = is_class or (callable(value) and not inspect.isclass(value))
            found[path] = arguments_of(value) if takes_arguments else None
            for base in reversed(value.__mro__) if is_class else ():
                own = base.__module__.startswith("jaxce")
                for member in (*vars(base), *inspect.get_annotations(base)) if own else ():
                    if member in MEMBERS or (name in RESULTS and not member.startswith("_")):
                        method = getattr(value, member, None)
                        listed = arguments_of(method) if inspect.isroutine(method) else None
                        found[f"{path}.{member}"] = listed
    return found


def flags():
    """For each command, its arguments in order and every spelling of its options."""
    from jaxce.cli import main

    return {
        name: {
            "arguments": [p.name for p in command.params if p.param_type_name == "argument"],
            "options": [
                flag for p in command.params for flag in p.opts + p.secondary_opts if flag[0] == "-"
            ],
        }
        for name, command in main.commands.items()
    }


def recorded(name):
    return json.loads((HERE / f"{name}.json").read_text())


def record(name, entries):
    """Write one entry a line."""
    lines = (
        f"{json.dumps(key)}: {json.dumps(value, default=lambda x: np.asarray(x).tolist())}"
        for key, value in entries.items()
    )
    (HERE / f"{name}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    results = recorded("results") if (HERE / "results.json").exists() else {}
    for name in sys.argv[1:] or CALLS:
        results[name] = run(name)
        record("results", results)
        print(name, flush=True)
