"""The stand-ins of a problem's data, and the parameters of their family, for given cavities."""

from dataclasses import replace

import jax
import numpy as np
import scipy
from jax import Array

from jaxce.compilation import compiled
from jaxce.devices import side_by_side
from jaxce.families import Family
from jaxce.families.stand_ins import Cavities, StandIns
from jaxce.measurement.precise_data import data_by_band
from jaxce.workflow.data.problem import Problem

TILE = 4096  # Data are matched so many at a time, so that one program serves all sizes.
STARTING_STEPS = 12
PARAMETER_TILES = 8  # A family's few parameters are estimated from at most so many tiles.


@compiled
def match_tile(family: Family, columns: np.ndarray) -> tuple[StandIns, Array]:
    """Compute ``Family.stand_ins`` for its four arguments, which are the rows of ``columns``."""
    return family.stand_ins(*columns)


def as_arrays(family: Family) -> Family:
    """Make arrays of a family's numbers, so that other values need no other program."""
    return jax.tree.map(lambda x: np.asarray(x) if isinstance(x, float) else x, family)


def matched(
    family: Family, data: np.ndarray, known: np.ndarray, cavities: Cavities
) -> tuple[StandIns, np.ndarray]:
    """Return the stand-ins of these data, ``(count,)``, and the log evidence of each."""
    columns = np.pad([data, known, *cavities], ((0, 0), (0, -len(data) % TILE)), "edge")
    tiles, own = np.split(columns, columns.shape[1] // TILE, axis=1), as_arrays(family)
    found = side_by_side(lambda tile: match_tile(own, tile), tiles)
    return jax.tree.map(lambda *parts: np.concatenate(parts)[: len(data)], *found)


def better_parameters(
    family: Family, free: tuple[str, ...], data: np.ndarray, known: np.ndarray, cavities: Cavities
) -> Family:
    """Move each ``free`` parameter towards the value at which the cavities predict best."""
    step = -(-len(data) // (PARAMETER_TILES * TILE))
    sample = data[::step], known[::step], Cavities(*(own[::step] for own in cavities))
    for name in free:
        low, _, high = family.search_range(name, float(np.sqrt(np.median(cavities.variance))))
        now = np.clip(getattr(family, name), low, high)

        def loss(logarithm: float, family: Family = family, name: str = name) -> float:
            return -matched(family.with_values({name: np.exp(logarithm)}), *sample)[1].sum()

        ends = np.log([max(low, now / 3), min(high, now * 3)])
        best = scipy.optimize.minimize_scalar(loss, bounds=ends, options={"xatol": 0.01}).x
        family = family.with_values({name: float(np.exp(best))})
    return family


def stand_ins_of(problem: Problem, cells: np.ndarray) -> StandIns:
    """Return the present stand-ins at these cells."""
    assert problem.error_sd is not None
    return StandIns(problem.values[cells], problem.error_sd[cells] ** 2)


def with_stand_ins(problem: Problem, cells: np.ndarray, stand_ins: StandIns) -> Problem:
    """Return the problem with these stand-ins as its data at those cells."""
    values = np.array(problem.values)
    errors = np.zeros(values.shape) if problem.error_sd is None else np.array(problem.error_sd)
    values[cells], errors[cells] = stand_ins.values, np.sqrt(stand_ins.variances)
    return replace(problem, values=values, error_sd=errors)


def common_cavity(family: Family, data: np.ndarray, known: np.ndarray) -> Cavities:
    """Fit one normal law to the field at all of these data, as if they were independent."""
    mean, variance = family.rough_field(data)
    sample = np.random.default_rng(0).permutation(len(data))[:TILE]
    for _ in range(0 if family.nugget_is_noise else STARTING_STEPS):
        cavities = Cavities(np.full(len(sample), mean), np.full(len(sample), variance))
        values, errors = matched(family, data[sample], known[sample], cavities)[0]
        shares = variance / (variance + errors)
        shifts = shares * (values - mean)
        mean += np.clip(shifts.sum() / shares.sum(), *np.add([-1, 1], [shifts.min(), shifts.max()]))
        variance = max(np.var(shifts) + variance * np.mean(1 - shares), 1e-8)
    return Cavities(np.full(len(data), mean), np.full(len(data), variance))


def first_stand_ins(problem: Problem) -> Problem:
    """Give a problem stand-ins that need no covariance, unless it has some already."""
    readings = problem.readings
    assert readings is not None
    if readings.has_stand_ins:
        return problem
    family, observed = readings.family, problem.observed.reshape(len(problem.values), -1)
    check_informative(problem)
    field_sd = np.sqrt(family.rough_field(readings.values[problem.observed])[1])
    family = family.with_values({n: family.search_range(n, field_sd)[1] for n in readings.free})
    for flags in data_by_band(observed, problem.grid, problem.bands):
        cells = flags.reshape(problem.values.shape)
        data = readings.values[cells], readings.known[cells]
        found = matched(family, *data, common_cavity(family, *data))[0]
        problem = with_stand_ins(problem, cells, found)
    return replace(problem, readings=replace(readings, family=family, has_stand_ins=True))


def check_informative(problem: Problem) -> None:
    """Refuse a scene or a band whose level is to be estimated, if its data put that at infinity."""
    readings, labels = problem.readings, problem.geometry.band_labels
    if readings is None or problem.trend is None:
        return
    for scene in problem.usable():
        bands = data_by_band(problem.observed[scene].ravel(), problem.grid, problem.bands)
        for band, cells in enumerate(bands):
            try:
                readings.family.check_informative(
                    readings.values[scene].ravel()[cells], readings.known[scene].ravel()[cells]
                )
            except ValueError as fault:
                where = f" of band {labels[band]}" if labels else ""
                where += f" of scene {scene}" * (len(problem.values) > 1)
                raise ValueError(
                    f"The observed values{where} {fault}. There is no field to fit; for a map "
                    "with its uncertainty, give mean= and the covariance as fixed values."
                ) from None
