"""Logistic regression with one random intercept: Gauss–Hermite for each level, a grid over the rest."""

import numpy as np
from scipy import special

from reference.axes import FLAT, Coefficient, Scale, coefficient_priors
from reference.integrate import batches, on_grid


class _Model:
    """Levels with the same rows have the same integral, so each kind of level is integrated once."""

    def __init__(self, successes, trials, X, labels, fixed, sd, points):
        self.p, self.points, self.sd = X.shape[1], points, sd
        self.constant = -(np.log(trials + 1) + special.betaln(successes + 1, trials - successes + 1)).sum()
        self.X, patterns = np.unique(X, axis=0, return_inverse=True)
        levels, codes = np.unique(labels, return_inverse=True)
        table = np.zeros((len(levels), len(self.X), 2))
        np.add.at(table, (codes, patterns.ravel()), np.column_stack([successes, trials]))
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
        for step in range(30):
            p = special.expit(linear + mode[:, :, None])
            precision = (self.trials * p * (1 - p)).sum(axis=2) + sd**-2
            move = ((self.successes - self.trials * p).sum(axis=2) - mode / sd**2) / precision
            # A shrinking cap stops Newton's method from bouncing between the flat ends of the curve.
            mode += np.clip(move, -3 * 0.85**step, 3 * 0.85**step)
            if (move**2 * precision).max() < 1e-4:
                break
        z, hermite = special.roots_hermitenorm(points)
        effects = mode[:, :, None] + z * precision[:, :, None] ** -0.5
        eta = linear[:, :, :, None] + effects[:, :, None]
        softplus = np.maximum(eta, 0) + np.log1p(np.exp(-np.abs(eta)))
        logs = (self.successes[:, :, None] * eta - self.trials[:, :, None] * softplus).sum(axis=2)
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
        """For each level, the mean and sd of the mean probability over the rows `cells` of X, by `counts`."""
        model, found = self._model, self._grid.estimate
        first = second = 0
        for rows in batches(model, len(found.nodes)):
            _, b, _, effects, weights = model.levels(found.nodes[rows], model.points)
            linear = (b @ np.transpose(cells))[:, None, None]
            share = np.average(special.expit(linear + effects[..., None]), axis=3, weights=counts)
            first += found.weights[rows] @ (weights * share).sum(axis=2)
            second += found.weights[rows] @ (weights * share**2).sum(axis=2)
        return first[model.kinds], np.sqrt(second - first**2)[model.kinds]


def logistic(y, X, labels, *, sd, fixed=FLAT, trials=None, tol=1e-3, points=21):
    """The posterior of y ~ Binomial(trials, expit(X b + u[label])), u ~ N(0, sd²), for one or two columns.

    The columns should be roughly centred, and few distinct rows of X make it quick.
    """
    y = np.asarray(y, float)
    trials = np.ones(len(y)) if trials is None else np.asarray(trials, float)
    model = _Model(y, trials, np.asarray(X, float), np.asarray(labels), fixed, sd, points)
    return LogisticPosterior(model, *on_grid(model, tol))
