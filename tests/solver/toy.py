"""Small equations with a known solution, behind the solver's interface."""

import numpy as np


class Toy:
    """`b + A y + c y³ = 0`, whose series diverges beyond `radius` and whose Jacobian is `A`."""

    def __init__(self, cubic=0.0, radius=np.inf, size=30, length=0.3):
        rng = np.random.default_rng(1)
        self.diagonal = rng.uniform(1, 4, size)
        self.matrix = np.diag(self.diagonal) + 0.05 * rng.normal(size=(size, size))
        self.solution = length * rng.uniform(-1, 1, size)
        self.cubic, self.radius = cubic, radius
        self.b = -self.matrix @ self.solution - cubic * self.solution**3
        self.terms, self.products, self.rounding = [], 0, 3e-7

    def vector(self, dtype=np.float64):
        return np.full(len(self.b), np.nan, dtype)

    def combine(self, out, weights, vectors):
        out[:] = sum(w * v.astype(float) for w, v in zip(weights, vectors, strict=True))

    def dots(self, x, vectors):
        return np.array([x.astype(float) @ v for v in vectors])

    def largest(self, x):
        return np.abs(x).max()

    def precondition(self, out, x):
        out[:] = x / self.diagonal

    def begin(self, y):
        self.ratio = 2.0 if self.largest(y) > self.radius else 0.1
        self.terms = []

    def add_term(self, slack, last):
        precision = "single" if slack > self.rounding else "double"
        self.terms.append(precision + " last" * bool(last))
        return self.ratio ** len(self.terms)

    def add_earlier_terms(self, length):
        self.terms.append("earlier")

    def residual(self, out, y):
        out[:] = self.b + self.matrix @ y + self.cubic * y**3

    def energy(self, y, work):
        return self.b @ y

    def linearise(self, dressing):
        """The Jacobian is constant."""

    def jacobian(self, out, x):
        self.products += 1
        out[:] = self.matrix @ x
