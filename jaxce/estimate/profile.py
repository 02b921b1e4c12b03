"""Profile-likelihood intervals: the values at which the others can still explain the data.

A number's 95% interval ends where the likelihood, maximised over all other numbers, has fallen by
1.92. The *root*, ``sqrt(2 * fall)``, is then 1.96. It is nearly linear in the number's coordinate,
so Newton's method finds that place in a few steps.
"""

import itertools
import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from jaxce.arrays import AnyArray
from jaxce.covariance.kinds import Z_95
from jaxce.estimate.ascent import (
    RIDGE,
    Evaluation,
    ascend,
    bounded_step,
    inverse_information,
    predicted_gain,
    trend_errors,
)
from jaxce.estimate.surface import Surface
from jaxce.estimate.unknowns import ellipses

FIRST_STEP, GROWTH = 1.5, 2.5  # The longest first step, and the most by which each outgrows it.
MOST_STEPS = 14
NEAR_END = 0.12  # From so near in the root, one more step is taken on trust.
TOLERANCE, MAX_ITERATIONS = 0.03, 15  # Of the other numbers, whose last gain is predicted.
# A bound of the ranges is what ends a variance's profile if it holds back this share of the slope.
BINDING_SHARE = 0.25
# A coefficient is unbounded if its standard error still grows with this power at an open end.
UNBOUNDED_POWER = 0.15
SHARES = np.linspace(0, 1, 9)  # Where the trend is interpolated between two stations.


class Station(NamedTuple):
    """One point of a profile.

    Attributes:
        place: The profiled number's coordinate.
        slope: The derivative of the profile likelihood there.
        y, found: The best point in the coordinates of the ``Profile``, and its evaluation.
    """

    place: float
    root: float
    slope: float
    y: np.ndarray
    found: Evaluation


class End(NamedTuple):
    """An end of an interval, and the stations on the way there.

    If it ``is_open``, the data set no limit, and the ``value`` is the end of the domain.
    """

    value: float
    is_open: bool
    stations: list[Station]


@dataclass(frozen=True, eq=False)
class Profile:
    """The surface in coordinates ``y``, of which one is that of the slot of this ``number``.

    They are the optimiser's own, unless the slot is a range of an ellipse. Then that range's
    logarithm takes the place of the mean of the two.
    """

    surface: Surface
    number: int

    @property
    def ellipse(self) -> tuple[int, int, int] | None:
        """The positions of the slot's ellipse, if it is in one."""
        found = ellipses(self.surface.task.unknowns.slots)
        return next((each for each in found if self.number in each[:2]), None)

    @property
    def axis(self) -> int:
        """The position of the slot's coordinate in ``y``."""
        return self.number if self.ellipse is None else self.ellipse[0]

    def offset(self, point: AnyArray) -> tuple[np.ndarray, np.ndarray]:
        """Return ``y - x`` at a point in either coordinates, and its Jacobian."""
        offset, jacobian = np.zeros(len(point)), np.zeros((len(point), len(point)))
        if self.ellipse is not None:
            first, *shape = self.ellipse
            sign, own = (1 if self.number == first else -1), np.asarray(point)[shape]
            spread = max(math.hypot(*own), 1e-9)
            offset[first], jacobian[first, shape] = sign * spread, sign * own / spread
        return offset, jacobian

    def converted(self, y: AnyArray, found: Evaluation) -> Evaluation:
        """Express the score and the information at ``y`` in these coordinates."""
        jacobian = np.eye(len(y)) - self.offset(y)[1]
        information = jacobian.T @ found.information @ jacobian
        return found._replace(score=found.score @ jacobian, information=information)

    def box(self, place: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the bounds of ``y`` with the slot's coordinate pinned."""
        unknowns = self.surface.task.unknowns
        lower, upper = np.array(unknowns.lower), np.array(unknowns.upper)
        lower[self.axis] = upper[self.axis] = place
        return lower, upper

    def station(self, place: float, near: Station) -> Station | None:
        """Maximise over the other numbers. Return None if the likelihood cannot be computed."""
        surface, (lower, upper) = self.surface, self.box(place)

        def evaluate(y: AnyArray, _: None) -> tuple[Evaluation, None]:
            return self.converted(y, surface.evaluate(y - self.offset(y)[0])), None

        # The others start where the information expects them to follow.
        others, moved = np.arange(len(lower)) != self.axis, place - near.place
        pull = -near.found.information[:, self.axis] * moved * others
        room = others * (lower - near.y), others * (upper - near.y)
        start = near.y + bounded_step(pull, near.found.information, *room, 2 * abs(moved) + 0.5)
        state = ascend(
            evaluate,
            replace(surface.task.unknowns, lower=lower, upper=upper),
            np.clip(start, lower, upper),
            surface.task.blank(),
            tolerance=TOLERANCE,
            max_iterations=MAX_ITERATIONS,
            loop=surface.loop,
        )
        y, found = np.asarray(state.x), state.best
        if not np.isfinite(found.value):
            return None
        step = bounded_step(found.score, found.information, lower - y, upper - y, 0.5)
        value = found.value + predicted_gain(found.score, found.information, step)
        root = math.sqrt(2 * max(surface.top.best.value - value, 0))
        slope = (found.score - found.information @ step)[self.axis]
        return Station(place, root, float(slope), np.asarray(y + step), found)

    def end(self, side: int, x: AnyArray, at_start: Evaluation) -> End:
        """Walk from a point within the interval to its lower (-1) or its upper (1) end."""
        unknowns, axis = self.surface.task.unknowns, self.axis
        y = np.asarray(x + self.offset(x)[0])
        root = math.sqrt(2 * max(self.surface.top.best.value - at_start.value, 0))
        inside = [Station(y[axis], root, 0.0, y, self.converted(y, at_start))]
        bound = float((unknowns.upper if side > 0 else unknowns.lower)[axis])
        information = inside[0].found.information + RIDGE * np.eye(len(y))
        step = min(Z_95 * math.sqrt(inverse_information(information)[axis, axis]), FIRST_STEP)
        place, last = y[axis] + side * step, inside[0]
        outside: list[Station] = []
        limit = None  # The nearest place that lies outside, or where nothing can be computed.
        for _ in range(MOST_STEPS):
            if side * (bound - inside[-1].place) < 1e-7:
                break
            place = side * min(side * place, side * bound)
            if (found := self.station(place, last)) is None:
                limit, last, place = place, inside[-1], (place + inside[-1].place) / 2
                continue
            last, falling = found, -side * found.slope
            if found.root < Z_95:
                inside.append(found)
            else:
                outside, limit = [found], place
            newton = (Z_95 - found.root) * found.root / falling if falling > 0 else math.inf
            reach = GROWTH * abs(place - y[axis])
            place += side * min(newton if found.root > 0 else math.inf, reach)
            if abs(found.root - Z_95) < NEAR_END and abs(newton) < reach / 10:
                return self.closed_end(side, place, bound, [*inside, *outside], found)
            if limit is not None and not 0 < side * (place - inside[-1].place) < abs(
                limit - inside[-1].place
            ):
                last, place = inside[-1], (limit + inside[-1].place) / 2
        if outside:  # The profile jumps here, so the farther side of the jump is the safe end.
            return self.closed_end(side, outside[0].place, bound, [*inside, *outside], outside[0])
        return self.open_end(side, inside)

    def closed_end(
        self, side: int, place: float, bound: float, stations: list[Station], last: Station
    ) -> End:
        """Return the end at this place, unless only a bound of the search has put it there.

        A range that has no upper limit takes its variance along, until it meets its own bound.
        """
        unknowns = self.surface.task.unknowns
        slot = unknowns.slots[self.number]
        is_held = [each.rule.is_length for each in unknowns.slots] & (
            last.y > unknowns.upper - 1e-6
        )
        is_dragged = side > 0 and slot.rule.is_amplitude and not slot.rule.is_noise
        if side * (place - bound) >= 0 or (
            is_dragged and last.found.score @ is_held > BINDING_SHARE * abs(last.slope)
        ):
            return self.open_end(side, stations)
        return End(float(slot.rule.value(np, place, unknowns.units[self.axis])), False, stations)

    def open_end(self, side: int, stations: list[Station]) -> End:
        """Return the end of the slot's domain."""
        rule = self.surface.task.unknowns.slots[self.number].rule
        return End(rule.maximum if side > 0 else rule.minimum, True, stations)


def profile_ends(surface: Surface, numbers: list[int]) -> list[tuple[int, End]]:
    """Return ends of the intervals of these slots, by number. The outermost two of each count.

    A walk follows one crest, and the likelihood may have several, as when a short range imitates
    a nugget. So a slot is followed further from wherever another's walk has passed its end.
    """
    top, unknowns = surface.top, surface.task.unknowns
    walks = [(Profile(surface, number), side) for number in numbers for side in (-1, 1)]
    ends = [profile.end(side, top.x, top.best) for profile, side in walks]
    points = [
        station.y - profile.offset(station.y)[0]
        for (profile, _), end in zip(walks, ends, strict=True)
        for station in end.stations
        if station.root < Z_95
    ]
    values, found = np.array([unknowns.values(x) for x in points]), []
    for (profile, side), end in zip(walks, ends, strict=True):
        found.append((profile.number, end))
        farthest = np.argmax(side * values[:, profile.number])
        if side * (values[farthest, profile.number] - end.value) > 0:
            x = points[farthest]
            found.append((profile.number, profile.end(side, x, surface.evaluate(x))))
    return found


def trend_intervals(
    surface: Surface, ends: list[End], coefficients: np.ndarray, errors: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Widen the intervals of the fit's trend, ``(scenes, terms)``, over the profiles.

    A covariance that has used up some of the allowed fall leaves the rest to the coefficients:
    ``sqrt(1.96^2 - root^2)`` of their standard errors under it. The surface only says how the
    fit's own coefficients and errors change.
    """
    low, high = coefficients - Z_95 * errors, coefficients + Z_95 * errors
    origin, scale = surface.at_estimate, errors / trend_errors(surface.at_estimate.spread)
    for end in ends:
        for (near, far), share in itertools.product(itertools.pairwise(end.stations), SHARES):
            root = near.root + share * (far.root - near.root)
            if root < Z_95:
                centre = (1 - share) * near.found.coefficients + share * far.found.coefficients
                centre = centre + coefficients - origin.coefficients
                first, second = trend_errors(near.found.spread), trend_errors(far.found.spread)
                error = first ** (1 - share) * second**share
                reach = math.sqrt(Z_95**2 - root**2) * scale * error
                low, high = np.minimum(low, centre - reach), np.maximum(high, centre + reach)
        if end.is_open and len(end.stations) > 1 and end.stations[-1].root < Z_95:
            near, far = end.stations[-2:]
            growth = np.log(trend_errors(far.found.spread) / trend_errors(near.found.spread))
            is_unbounded = (growth > UNBOUNDED_POWER * (far.place - near.place)) & (
                end.value == math.inf
            )
            low, high = np.where(is_unbounded, -np.inf, low), np.where(is_unbounded, np.inf, high)
    return low, high
