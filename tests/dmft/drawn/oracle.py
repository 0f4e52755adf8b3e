"""What the oracles share: Newton's method, stability, and a walk along a parameter to the next boundary.

The oracles are written from the equations alone, and import nothing from the product. Each is a map from
the field that one individual feels to the field that the population then makes. They may miss a solution,
but what they find is one.
"""

from dataclasses import dataclass

import numpy as np

DIFFERENCE = 1e-6
"""The relative step of the central differences, which leaves the Jacobian about nine digits."""
CONVERGED = 1e-9
TIE = 1e-5
"""A margin below this has no sign that the oracle would swear to."""
SAME = 1e-6
"""States that agree to this are one."""
SHORTEST_STEP = 1e-8


@dataclass(frozen=True)
class State:
    m: float
    q: float
    chi: float
    phi: float
    phi0: float
    phi1: float
    fluctuations: float
    """Positive if fluctuations die out."""
    shift: float
    """Positive if a shift of the mean decays, and NaN if zero frequency cannot tell."""
    unknowns: np.ndarray | None = None
    """None if everyone is at the centre, where the field has no width."""
    index: float = np.nan
    """The sign of the Jacobian's determinant: 1 if the map attracts, and NaN if it is too close to call."""

    @property
    def stable(self):
        """True, False, or None if it is too close to call."""
        if self.fluctuations < -TIE or self.shift < -TIE:
            return False
        return True if self.fluctuations > TIE and self.shift > TIE else None

    def distance(self, other):
        pairs = (self.m, other.m), (self.q**0.5, other.q**0.5), (self.chi, other.chi), (self.phi, other.phi)
        return np.max([abs(a - b) / max(1, abs(a)) for a, b in pairs])


class Oracle:
    """A subclass gives `image`, `scales`, `starts`, `unknowns_of`, `at_rest`, `has_degree_one`, `centre`
    and `mirrored`.

    `image(unknowns)` takes a column for each trial. It returns how far the map moves each unknown, and
    the fields of a State up to `fluctuations`.
    """

    iterations = 40

    def __init__(self, case):
        self.case = case
        self.mu, self.sigma, self.gamma = (case.values[name] for name in ("mu", "sigma", "gamma"))
        self.lower, self.upper = case.bounds
        self.bias = float(case(case.keys.get("bias", "0")))

    def at(self, **values):
        return type(self)(self.case.at(**values))

    @np.errstate(all="ignore")
    def linearised(self, unknowns):
        """Return the residuals, their Jacobians and the averages, one row for each column of unknowns."""
        size, count = unknowns.shape
        scales = self.scales(unknowns)
        offsets = DIFFERENCE * np.hstack([np.zeros((size, 1)), np.eye(size), -np.eye(size)])
        trials = unknowns[:, :, None] + scales[:, :, None] * offsets[:, None, :]
        moves, averages = self.image(trials.reshape(size, -1))
        moves = (moves.reshape(trials.shape) / scales[:, :, None]).transpose(1, 0, 2)
        jacobians = (moves[..., 1 : size + 1] - moves[..., size + 1 :]) / (2 * DIFFERENCE)
        return moves[..., 0], jacobians, averages.reshape(-1, count, 2 * size + 1)[..., 0].T

    @np.errstate(all="ignore")
    def polished(self, unknowns, iterations=None):
        """Return the states that Newton's method reaches from these columns."""
        states = []
        for _ in range(iterations or self.iterations):
            if not unknowns.size:
                break
            residuals, jacobians, averages = self.linearised(unknowns)
            sound = np.isfinite(jacobians).all(axis=(1, 2)) & np.isfinite(residuals).all(axis=1)
            steps = np.zeros_like(residuals)
            steps[sound] = -(np.linalg.pinv(jacobians[sound]) @ residuals[sound, :, None])[..., 0]
            lengths = np.abs(steps).max(axis=1)
            done = sound & (lengths < CONVERGED) & (np.abs(residuals).max(axis=1) < CONVERGED)
            states += [
                State(
                    *averages[i].tolist(), shift_margin(jacobians[i]), unknowns[:, i], index_of(jacobians[i])
                )
                for i in np.flatnonzero(done)
            ]
            unknowns = unknowns + self.scales(unknowns) * steps.T / np.maximum(1, lengths)
            unknowns = unknowns[:, sound & ~done]
        return states

    def solutions(self):
        """Return the distinct states by rising m; of a mirror pair, that with the larger."""
        distinct = []
        for state in self.at_rest() + self.polished(self.starts()):
            mirror_image = self.mirrored and state.m < self.centre - CONVERGED
            if not mirror_image and all(state.distance(other) > SAME for other in distinct):
                distinct.append(state)
        return sorted(distinct, key=lambda state: state.m)

    def nearest(self, point):
        """Return the solution next to a claimed one, or None."""
        states = self.at_rest() + self.polished(self.unknowns_of(point))
        return min(states, key=lambda state: state.distance(point), default=None)

    def unpolished(self, point):
        """Return a claimed solution as it is, if the equations hold: all there is where they are singular."""
        unknowns = self.unknowns_of(point)
        (residuals,), (jacobian,), (averages,) = self.linearised(unknowns)
        if not (np.abs(residuals).max() < SAME and np.isfinite(jacobian).all()):
            return None
        state = State(*averages, shift_margin(jacobian), unknowns[:, 0], index_of(jacobian))
        return state if state.distance(point) < SAME else None

    def continued(self, state):
        """Return what a state at neighbouring parameters has become here, or None."""
        near = self.at_rest() if state.unknowns is None else self.polished(state.unknowns[:, None], 8)
        return near[0] if near and near[0].distance(state) < 0.2 else None

    def resolves(self, state):
        """Tell whether float64 has the digits to judge a state."""
        return abs(state.m) < 1e5 and state.q < 1e10 and state.chi < 1e4 and not 0 < state.q < 1e-24

    def is_symmetric(self, state):
        is_consensus = state.unknowns is None and state.phi > 0
        return (is_consensus or self.mirrored) and abs(state.m - self.centre) < CONVERGED

    def sides(self, state):
        """Return, for each line that a stable state can cross, a number that changes sign there."""
        if np.isinf([self.lower, self.upper]).any():
            return {}
        return {"half": state.phi - 0.5, "majority": max(state.phi0, state.phi1) - 0.5}

    def crossings(self, name, low, high, samples=3):
        """Return (boundary, value) for what the stable states meet as one parameter goes from low to high."""
        found = []
        # Off the round values, where a boundary is likely to be.
        stops = [low, *(low + (high - low) * (np.arange(samples) + 0.4871) / samples), high]
        for left, start, right in zip(stops, stops[1:], stops[2:], strict=False):
            for state in filter(lambda state: state.stable, self.at(**{name: start}).solutions()):
                for line, value in (
                    *self.walk(state, name, start, left),
                    *self.walk(state, name, start, right),
                ):
                    if not any(line == other and abs(value - at) < SAME for other, at in found):
                        found.append((line, float(value)))
        return found

    def walk(self, state, name, value, end):
        """Follow a stable state towards `end`, and halve the step wherever anything changes."""
        longest = step = (end - value) / 4
        bisecting = False
        while value != end:
            ahead = end if abs(end - value) <= abs(step) else value + step
            there = self.at(**{name: ahead})
            new = there.continued(state)
            holds = new is not None and new.fluctuations > 0 and new.shift > 0
            before, after = self.sides(state), self.sides(new if holds else state)
            crossed = [line for line in before if (before[line] > 0) != (after[line] > 0)]
            if (crossed or not holds) and abs(step) > SHORTEST_STEP:
                step, bisecting = step / 2, True
            elif holds:
                # A share that jumps, as it does with no disorder, crosses no line.
                yield from ((line, ahead) for line in crossed if abs(after[line]) < TIE)
                state, value = new, ahead
                step = step if bisecting or abs(step) >= abs(longest) else 2 * step
                bisecting = False
            else:
                beyond = self.at(**{name: value + np.sign(step) * 1e-5})
                if boundary := self.at(**{name: value}).ending(state, beyond):
                    yield boundary, value
                return

    def ending(self, state, beyond):
        """Name the boundary at which a stable state ends, if it is plain which."""
        if abs(state.m) > 1e5:
            return "divergence" if state.fluctuations > 1e-3 else None
        if self.is_symmetric(state) and state.shift < TIE < state.fluctuations:
            return "consensus" if state.unknowns is None else "ordering"
        if state.fluctuations < TIE and state.shift > 1e-3:
            return "instability"
        if state.shift < 1e-2 < state.fluctuations and abs(state.m) < 1e2:
            # At a pitchfork, perfect or not, and where it merges with the rest state, a solution goes on.
            lives_on = any(abs(other.m - state.m) < 0.1 for other in beyond.solutions())
            return None if lives_on else "fold"
        return None


def index_of(jacobian):
    rates = -np.linalg.eigvals(jacobian)
    return np.sign(rates.prod().real) if abs(rates).min() > TIE else np.nan


def shift_margin(jacobian):
    """Return the slowest decay rate under relaxation of the map, which changes sign at folds and pitchforks.

    Two growing directions leave the determinant's sign as it is, and the true dynamics may differ there.
    """
    rates = -np.linalg.eigvals(jacobian)
    slowest = rates.real.min()
    return np.nan if slowest < -TIE and rates.prod().real > 0 else slowest
