"""The general family by plain quadrature over the normal field, with a root solved at every node.

    rate(x, m, h + R o(x); θ) = 0      R = κΓσ²X      h normal, with mean κμA and variance κσ²Q + s²
    m = ⟨x⟩      A = ⟨κo⟩      Q = ⟨κo²⟩      X = ⟨κ ∂o/∂h⟩

The unknowns are m, A, ln Q and X. Each one's rate must rise or fall with the input, or with its size.
"""

import functools
import itertools
from dataclasses import replace

import numpy as np
from scipy.optimize import least_squares
from scipy.optimize.elementwise import find_root

from tests.dmft.drawn.oracle import SAME, Oracle

FAR = 1e6
"""Stands for an infinite bound."""
PANELS = np.array([-8.5, -5.5, -3.5, -1.75, 0, 1.75, 3.5, 5.5, 8.5])


def root(function, low, high, *arguments):
    """Return where a falling function is zero, or the end beyond which that lies."""
    ends, tolerances = np.arcsinh([low, high]), {"xatol": 1e-18}
    found = find_root(
        lambda t, *rest: function(np.sinh(t), *rest), ends, args=arguments, tolerances=tolerances
    )
    inside = np.where(found.success, np.sinh(found.x), np.nan)
    return np.where(
        function(low, *arguments) <= 0, low, np.where(function(high, *arguments) >= 0, high, inside)
    )


def slope(function, at):
    """Differentiate by a complex step."""
    return np.imag(function(at + 1e-100j)) * 1e100


def rules(count):
    """Return, for each distribution of a model file, a function that gives nodes and weights."""
    even, even_weights = np.polynomial.legendre.leggauss(count)
    normal, weights = np.polynomial.hermite_e.hermegauss(count)
    return {
        "uniform": lambda low, high: (low + (high - low) * (even + 1) / 2, even_weights / 2),
        "normal": lambda mean, width: (mean + width * normal, weights / weights.sum()),
        "lognormal": lambda mean, width: (np.exp(mean + width * normal), weights / weights.sum()),
        "choice": lambda *values: (np.array(values, float), np.full(len(values), 1 / len(values))),
    }


class General(Oracle):
    iterations = 12

    def __init__(self, case, nodes=12, silent=False):
        """With `silent`, seek the states in which every output is zero."""
        super().__init__(case)
        self.nodes, self.silent = nodes, silent
        self.centre = (self.lower + self.upper) / 2 if np.isfinite([self.lower, self.upper]).all() else 0.0
        self.ends = max(self.lower + 1e-30, -FAR), min(self.upper * (1 - 1e-15), FAR)
        texts = [
            case.keys.get("network", {}).get("degree", "choice(1)"),
            *case.keys.get("varied", {}).values(),
        ]
        laws = [case(text, **rules(nodes)) for text in texts]
        degree, *self.own = np.array(list(itertools.product(*(values for values, _ in laws)))).T[..., None]
        self.chances = np.prod(list(itertools.product(*(weights for _, weights in laws))), axis=1)[:, None]
        self.kappa = degree / (self.chances * degree).sum()
        finite = [bound for bound in (self.lower, self.upper) if np.isfinite(bound)]
        self.absorbing = [
            bound for bound in finite if not self.rate(np.float64(bound), 0.3, 0.2, *self.own).any()
        ]
        inner = np.clip(0.3, self.lower + 0.1, self.upper - 0.1)
        low, high = (self.rate(inner, inner, field, *self.own) for field in (-30.0, 30.0))
        self.is_even, self.sense = bool(np.all(low == high)), np.where(high >= low, 1, -1)
        # The integrals are split where x passes these, so that no panel holds a kink or a sharp bend.
        near = np.array([0, 3e-3, 0.02, 0.06, 0.15, 0.45])
        marks = [bound + np.sign(0.5 - bound) * near for bound in finite] or [[-4, -2, -1, 0, 1, 2, 4]]
        self.marks = np.clip(
            np.r_[np.ravel(marks), [case(text) for text in case.kinks.get("x", ())]], *self.ends
        )

    def output(self, x):
        return self.case(self.case.keys["output"], x=x)

    def rate(self, x, m, field, *own):
        own = dict(zip(self.case.keys.get("varied", {}), own, strict=True))
        return self.case(self.case.keys["rate"], x=x, m=m, input=field, **own)

    def push(self, x, m, field, *own):
        """Return the rate without its zeros at the bounds."""
        distances = (np.sign(0.5 - bound) * (x - bound) for bound in self.absorbing)
        return functools.reduce(np.divide, distances, self.rate(x, m, field, *own))

    def holding(self, x, m):
        """Return the input that holds an individual at x."""

        def shortfall(field, x, m, sense, *own):
            return -sense * self.push(x, m, field, *own)

        return root(shortfall, 0 if self.is_even else -FAR, FAR, x, m, self.sense, *self.own)

    @functools.cached_property
    def mirrored(self):
        if not np.isclose(self.lower - self.centre, self.centre - self.upper):
            return False
        x, m, field = np.random.default_rng(0).uniform(-0.5, 0.5, (3, 20))
        rates, outputs = zip(
            *(
                (
                    self.rate(self.centre + s * x, self.centre + s * m, s * field, *self.own),
                    self.output(self.centre + s * x),
                )
                for s in (1, -1)
            ),
            strict=True,
        )
        # An individual's mirror image may be another one.
        there, back = np.sort(np.atleast_2d(rates[0]), axis=0), np.sort(-np.atleast_2d(rates[1]), axis=0)
        return bool(max(abs(there - back).max(), abs(sum(outputs)).max()) < 1e-14)

    def field(self, unknowns):
        """Return m, and the field's mean, width and reaction. The axes are trial, individual and node."""
        m, output, log_square, response = unknowns[..., None, None]
        square = 0 if self.silent else np.exp(log_square)
        width = np.sqrt(self.kappa * self.sigma**2 * square + self.bias**2 + 1e-60)
        return m, self.kappa * self.mu * output, width, self.kappa * self.gamma * self.sigma**2 * response

    def quadrature(self, m, mean, width, reaction):
        """Return the nodes in h, and their weights."""
        cuts = [self.holding(self.marks, m) - reaction * self.output(self.marks)]
        for field in map(self.case, self.case.kinks.get("input", ())):
            x = root(lambda x, m, *own, field=field: self.push(x, m, field, *own), *self.ends, m, *self.own)
            cuts.append(field - reaction * self.output(x))
        edges = [np.clip((cut - mean) / width, PANELS[0], PANELS[-1]) for cut in cuts]
        edges = np.sort(np.concatenate([*edges, PANELS + 0 * mean], axis=-1))
        nodes, weights = np.polynomial.legendre.leggauss(self.nodes * 2 // 3)
        halves = np.diff(edges)[..., None] / 2
        z = edges[..., :-1, None] + halves * (nodes + 1)
        weights = (halves * weights * np.exp(-z * z / 2)).reshape(*z.shape[:2], -1)
        return mean + width * z.reshape(weights.shape), self.chances * weights / weights.sum(
            -1, keepdims=True
        )

    def image(self, unknowns):
        m, mean, width, reaction = self.field(unknowns)
        h, weights = self.quadrature(m, mean, width, reaction)

        def push(x, m, h, reaction, *own):
            return self.push(x, m, h + reaction * self.output(x), *own)

        x = root(push, *self.ends, m, h, reaction, *self.own)
        # Past FAR, an individual has no rest state.
        x = np.where(abs(x) < FAR, x, np.nan)
        below, above = (
            (x == end) & (bound in self.absorbing)
            for end, bound in zip(self.ends, self.case.bounds, strict=True)
        )
        restoring = -slope(lambda x: push(x, m, h, reaction, *self.own), x)
        gain = slope(self.output, x) * slope(lambda h: push(x, m, h, reaction, *self.own), h) / restoring
        gain, output, kappa = np.where(below | above, 0, gain), self.output(x), self.kappa

        def average(*values):
            return [(weights * value).sum(axis=(1, 2)) for value in values]

        image = average(x, kappa * output, kappa * output**2, kappa * gain)
        image[2] = 0 * image[2] if self.silent else np.log(np.where(image[2] > 1e-26, image[2], np.nan))
        margin = 1 - self.sigma**2 * average((kappa * gain) ** 2)[0]
        averages = average(x, output**2, gain, ~(below | above), below, above)
        return np.array(image) - unknowns, np.array([*averages, margin])

    def scales(self, unknowns):
        size = np.ones_like(unknowns[0]) if self.silent else np.exp(unknowns[2] / 2)
        return np.array([np.maximum(size, abs(unknowns[0] - self.centre)), size, 1 + 0 * size, 1 + 0 * size])

    def has_one_rest_state(self, state):
        """Tell whether the field that holds an individual at x moves one way with x."""
        m, _, _, reaction = self.field(state.unknowns[:, None])
        steps = np.geomspace(1e-9, 30, 150)
        x = np.unique(
            np.clip(np.add.outer(self.marks, np.r_[steps, -steps]), *self.ends).round(9).clip(*self.ends)
        )
        field, echo = self.holding(x, m), reaction * self.output(x)
        h = np.array([self.sense * (field - echo), *[field + echo] * self.is_even])
        held = np.where(abs(h) < FAR / 2, h, np.nan)
        return not (np.fmax.accumulate(held, axis=-1) - held > 1e-12).any()

    def polished(self, unknowns, iterations=None):
        return list(filter(self.has_one_rest_state, super().polished(unknowns, iterations)))

    def guesses(self):
        places = np.clip(self.centre + np.array([0, 0.3, -0.45, 3, -3]), self.lower + 0.02, self.upper - 0.02)
        places = np.unique(places[places >= self.centre] if self.mirrored else places)
        output = self.output(places)
        return np.array([places, output, np.log(output**2 + 0.05), 0 * places + 0.3])

    @np.errstate(all="ignore")
    def starts(self):
        """Relax a few guesses under the map, which brings them near the states whose mean is stable."""
        rough, unknowns = General(self.case, 6), self.guesses()
        for _ in range(25):
            unknowns = unknowns + rough.image(unknowns)[0] / (1.5 + max(0, -self.mu) / 2)
            unknowns = unknowns[:, np.isfinite(unknowns).all(axis=0)]
            if not unknowns.size:
                return unknowns
        found = {round(state.m, 5): state.unknowns for state in rough.polished(unknowns)}
        return np.reshape(list(found.values()), (-1, 4)).T

    @np.errstate(all="ignore")
    def unknowns_of(self, point):
        """Fit the unknowns, since a result holds only the plain averages."""

        def misfit(unknowns):
            moves, (m, q, chi, *_) = self.image(unknowns[:, None])
            return np.nan_to_num(
                np.r_[moves[:, 0], m - point.m, np.log(q / point.q), chi - point.chi], nan=1e3
            )

        if not point.q > 0:
            return np.empty((4, 0))
        guess = [point.m, self.output(np.float64(point.m)), np.log(point.q), point.chi]
        return least_squares(misfit, guess, method="lm", max_nfev=60).x[:, None]

    def at_rest(self):
        m = np.clip(self.centre, *self.ends)
        start = np.array([[m], [0], [0], [0.5]])
        silent = General(self.case, self.nodes, silent=True)
        with np.errstate(all="ignore"):
            if self.bias or not silent.image(start * [[1], [1], [1], [0]])[1][1, 0] < 1e-28:
                return []
        states = [replace(state, q=0, unknowns=None) for state in silent.polished(start) if state.q < 1e-24]
        # On a kink the two sides respond differently, so no linearisation tells the stability.
        kinks = np.array([self.case(text) for text in self.case.kinks.get("x", ())])
        return [
            replace(state, fluctuations=np.nan, shift=np.nan, index=np.nan)
            if (abs(kinks - state.m) < 1e-12).any()
            else state
            for state in states
        ]

    def resolves(self, state):
        """Ask also that half as many nodes again change nothing."""
        if not super().resolves(state) or abs(state.m) > 100 or 0 < state.q < 1e-12:
            return False
        unknowns = getattr(state, "unknowns", None)
        unknowns = self.unknowns_of(state) if unknowns is None else unknowns[:, None]
        if not unknowns.size:
            return True
        with np.errstate(all="ignore"):
            coarse, fine = (
                each.image(unknowns)[1] for each in (self, General(self.case, self.nodes * 3 // 2))
            )
        errors = abs(coarse - fine)[:, 0]
        # Of the margin, which comes last, only the sign matters.
        return not (errors[:-1].max() > SAME / 30 or errors[-1] > (SAME + abs(fine[-1, 0])) / 30)

    def is_scale_free(self):
        return False

    @np.errstate(all="ignore")
    def has_degree_one(self):
        """Tell whether a far population is pushed back by any field that it makes, and nobody folds."""
        x = np.array([end for end in (-1e4, 1e4) if self.lower < end < self.upper])
        strongest = 10 * (abs(self.mu) + self.sigma + 1) * abs(self.output(x)).max(initial=0)
        rates = [
            x * self.rate(x, side * abs(x), field, *self.own)
            for side in (-1, 1)
            for field in (-strongest, strongest)
        ]
        is_damped = self.gamma == 0 or (self.gamma < 0 < self.sense.min() and not self.is_even)
        return is_damped and (np.array(rates) < 0).all()

    def growth(self):
        return -1.0 if np.isfinite([self.lower, self.upper]).all() else np.nan
