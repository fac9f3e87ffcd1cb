"""Logit, probit or Poisson regression with one random intercept: quadrature for each level, and a grid."""

import numpy as np
from scipy import special

from reference.axes import FLAT, Coefficient, Scale, coefficient_priors
from reference.integrate import batches, on_grid


def _logit(y, n, eta):
    return y * eta - n * (np.maximum(eta, 0) + np.log1p(np.exp(-np.abs(eta))))


def _logit_derivatives(y, n, eta):
    p = special.expit(eta)
    return y - n * p, n * p * (1 - p)


def _probit(y, n, eta):
    return y * special.log_ndtr(eta) + (n - y) * special.log_ndtr(-eta)


def _probit_derivatives(y, n, eta):
    up, down = (np.sqrt(2 / np.pi) / special.erfcx(-side * eta / np.sqrt(2)) for side in (1, -1))
    return y * up - (n - y) * down, y * up * (up + eta) + (n - y) * down * (down - eta)


def _exp(eta):
    return np.exp(np.minimum(eta, 100))


def _poisson(y, n, eta):
    """Less its largest value, which keeps the digits of a large count."""
    gap = eta - np.log(np.where(y > 0, y, 1) / np.where(n > 0, n, 1))
    return np.where(y > 0, y * (gap - np.expm1(np.minimum(gap, 100))), -n * _exp(eta))


def _poisson_derivatives(y, n, eta):
    return y - n * _exp(eta), n * _exp(eta)


# The log likelihood of y in n trials or units of exposure, its slope and curvature, and the inverse link.
FAMILIES = {
    "logit": (_logit, _logit_derivatives, special.expit),
    "probit": (_probit, _probit_derivatives, special.ndtr),
    "poisson": (_poisson, _poisson_derivatives, _exp),
}


class _Model:
    """Levels with the same rows have the same integral, so each kind of level is integrated once."""

    def __init__(self, successes, trials, X, labels, fixed, sd, points, family):
        self.log_density, self.derivatives, self.inverse_link = FAMILIES[family]
        self.p, self.points, self.sd = X.shape[1], points, sd
        self.X, patterns = np.unique(X, axis=0, return_inverse=True)
        levels, codes = np.unique(labels, return_inverse=True)
        table = np.zeros((len(levels), len(self.X), 2))
        np.add.at(table, (codes, patterns.ravel()), np.column_stack([successes, trials]))
        if family == "poisson":
            y, n = table[table[:, :, 1] > 0].T
            rows = special.xlogy(successes, trials) - special.gammaln(successes + 1)
            self.constant = rows.sum() + (special.xlogy(y, y / n) - y).sum()
        else:
            ways = np.log(trials + 1) + special.betaln(successes + 1, trials - successes + 1)
            self.constant = -ways.sum()
        table, kinds, self.repeats = np.unique(table, axis=0, return_inverse=True, return_counts=True)
        self.kinds = kinds.ravel()
        # Each kind keeps only as many patterns as the fullest has.
        self.patterns = np.argsort(table[:, :, 1] == 0, axis=1)[:, : (table[:, :, 1] > 0).sum(axis=1).max()]
        self.successes, self.trials = (np.take_along_axis(table[:, :, i], self.patterns, 1) for i in (0, 1))
        priors = zip(*coefficient_priors(fixed, self.p), np.mean(X**2, axis=0) ** -0.5, strict=True)
        self.axes = [Coefficient(*prior) for prior in priors]
        self.axes += [] if isinstance(sd, int | float) else [Scale(sd, 1.0)]
        self.cost = max(self.trials.size * points, len(levels) ** 2)

    def levels(self, t, points):
        """The log likelihood, b (N, p), sd (N, 1), and the effects and their weights (N, kinds, points)."""
        values = np.column_stack([axis.value(t[:, j]) for j, axis in enumerate(self.axes)])
        b = values[:, : self.p]
        sd = (values[:, -1] if len(self.axes) > self.p else np.full(len(t), float(self.sd)))[:, None]
        linear = (b @ self.X.T)[:, self.patterns]
        mode = np.zeros(linear.shape[:2])
        if (
            self.inverse_link is _exp
        ):  # from the level's own estimate, as Newton's method is slow on an exponential
            observed, expected = self.successes.sum(axis=1), (self.trials * _exp(linear)).sum(axis=2)
            mode = np.log((observed + 1) / (expected + 1e-300)).clip(max=np.where(observed > 0, np.inf, 0))
        for step in range(60):
            slope, curvature = self.derivatives(self.successes, self.trials, linear + mode[:, :, None])
            precision = curvature.sum(axis=2) + sd**-2
            move = (slope.sum(axis=2) - mode / sd**2) / precision
            # A shrinking cap stops Newton's method from bouncing between the flat ends of the curve.
            mode += np.clip(move, -3 * 0.92**step, 3 * 0.92**step)
            if (move**2 * precision).max() < 1e-4:
                break
        z, hermite = special.roots_hermitenorm(points)
        effects = mode[:, :, None] + z * precision[:, :, None] ** -0.5
        eta = linear[:, :, :, None] + effects[:, :, None]
        logs = self.log_density(self.successes[:, :, None], self.trials[:, :, None], eta).sum(axis=2)
        logs += np.log(hermite) + z**2 / 2 - (effects / sd[:, :, None]) ** 2 / 2
        integrals = special.logsumexp(logs, axis=2) - np.log(2 * np.pi * precision * sd**2) / 2
        return self.constant + integrals @ self.repeats, b, sd, effects, special.softmax(logs, axis=2)

    def log_likelihood(self, t):
        return self.levels(t, self.points)[0]

    def conditional(self, t):
        logs, b, sd, effects, weights = self.levels(t, self.points)
        means = (weights * effects).sum(axis=2)
        sds = np.sqrt((weights * (effects - means[:, :, None]) ** 2).sum(axis=2))
        sds = np.column_stack([0 * b, sds[:, self.kinds]])
        return logs, np.column_stack([b, means[:, self.kinds]]), sds[:, None] * np.eye(sds.shape[1]), sd


class LogisticPosterior:
    """Coefficients: fixed, then an effect for each label in sorted order. The one scale is their sd."""

    def __init__(self, model, grid, accuracy):
        self._model, self._grid, found = model, grid, grid.estimate
        self.log_marginal_likelihood, self.cov = found.log_evidence, found.cov
        (self.mean, self.scale_mean), (self.sd, self.scale_sd) = (
            np.split(values, [len(found.mean)]) for values in found.moments()
        )
        nodes = found.nodes[np.searchsorted(found.weights.cumsum(), np.linspace(0.005, 0.995, 100))]
        hermite_error = np.abs(model.levels(nodes, 2 * model.points)[0] - model.log_likelihood(nodes)).mean()
        self.accuracy = max(accuracy, hermite_error)

    def fixed_quantiles(self, probabilities):
        """(fixed effects, probabilities)."""
        return np.array([self._grid.quantiles(j, probabilities) for j in range(self._model.p)])

    def scale_quantiles(self, probabilities):
        """(1, probabilities), where the sd is unknown."""
        return self._grid.quantiles(self._model.p, probabilities)[None]

    def shares(self, cells, counts):
        """For each level, the mean and sd of the expected outcome over the rows `cells` of X, by `counts`."""
        model, found = self._model, self._grid.estimate
        first = second = 0
        for rows in batches(model, len(found.nodes)):
            _, b, _, effects, weights = model.levels(found.nodes[rows], model.points)
            linear = (b @ np.transpose(cells))[:, None, None]
            share = np.average(model.inverse_link(linear + effects[..., None]), axis=3, weights=counts)
            first += found.weights[rows] @ (weights * share).sum(axis=2)
            second += found.weights[rows] @ (weights * share**2).sum(axis=2)
        return first[model.kinds], np.sqrt(second - first**2)[model.kinds]


def logistic(y, X, labels, *, sd, fixed=FLAT, trials=None, tol=1e-3, points=21, family="logit"):
    """The posterior of y ~ Binomial(trials, expit(X b + u[label])), u ~ N(0, sd²), for one or two columns.

    Or, by `family`, with Φ for expit, or of y ~ Poisson(trials · exp(X b + u[label])).
    The columns should be roughly centred, and few distinct rows of X make it quick.
    """
    y = np.asarray(y, float)
    trials = np.ones(len(y)) if trials is None else np.asarray(trials, float)
    model = _Model(y, trials, np.asarray(X, float), np.asarray(labels), fixed, sd, points, family)
    return LogisticPosterior(model, *on_grid(model, tol))
