"""One axis of a grid: even steps in u, mapped so that nodes crowd at the modes and thin out in the tails."""

from dataclasses import dataclass, replace

import numpy as np

from quadmix.arrays import Floats, Ints, Matrix
from quadmix.integration.line_search import solve


@dataclass(frozen=True)
class Axis:
    """Node k lies at the x where u(x) = Σ a · asinh((x − centre) / (a · width)) equals k · step."""

    centres: Floats
    widths: Floats
    step: float
    stretch: float  # a: steps stay nearly even for this many widths, and then grow exponentially

    def halved(self) -> "Axis":
        return replace(self, step=self.step / 2)

    def index(self, x: Matrix) -> Floats:
        """The fractional node number u(x) / step, in the shape of x."""
        distance = (np.asarray(x)[..., None] - self.centres) / (self.stretch * self.widths)
        index: Floats = self.stretch / self.step * np.arcsinh(distance).sum(axis=-1)
        return index

    def spacing(self, x: Floats) -> Floats:
        """step / u′(x): the distance between nodes at each x, which is also their trapezoid weight."""
        rate = 1 / np.hypot(self.widths, (x[..., None] - self.centres) / self.stretch)
        spacing: Floats = self.step / rate.sum(axis=-1)
        return spacing

    def place(self, index: Floats | Ints) -> Floats:
        """The inverse of `index`: the x of each of (N,) node numbers.

        With one mode, x = centre + a · width · sinh(u / a). With several, Newton's method solves for it.
        """
        # sinh(30) is 5e12: beyond any node that matters, and far from overflow.
        angle = np.clip(index * (self.step / self.stretch / len(self.centres)), -30, 30)
        # Each mode alone would put the node at one of these; together they put it in between.
        alone: Floats = self.centres + self.stretch * self.widths * np.sinh(angle)[:, None]
        if len(self.centres) == 1:
            return alone[:, 0]

        def residual(x: Floats, which: Ints) -> tuple[Floats, Floats]:
            gap = self.index(x) - index[which]
            return gap, -gap * self.spacing(x)

        precision = np.full(len(index), 1e-8 * self.widths.min())
        return solve(residual, alone.mean(axis=1), alone.min(axis=1), alone.max(axis=1), precision)


def sharpness(widths: Floats) -> float:
    """From 0 to 1: how nearly Gaussian the density along an axis is, judged by its modes' widths.

    Log densities of log scales bend over distances of about one, so a single narrow peak has little skew. The
    result is 1 up to a width of 0.12, falls linearly to 0 at 0.24, and is 0 for several modes.
    """
    return min(max(2 - widths[0] / 0.12, 0.0), 1.0) if len(widths) == 1 else 0.0


def waves(length: int) -> Floats:
    """The Fourier basis that `trapezoid_error` needs: cos ωk, then sin ωk, at the nodes k. (length, 8).

    The frequencies are ω = π, π/2, 0.92 π and 0.76 π.
    """
    phase = np.outer(np.arange(length), np.pi * np.array([1.0, 0.5, 0.92, 0.76]))
    return np.hstack([np.cos(phase), np.sin(phase)])


def trapezoid_error(amplitudes: Floats, trust: float = 1.0) -> Floats:
    """The trapezoid rule's error, extrapolated from the amplitudes A(ω) = |Σ_k f_k exp(iωk)| of its terms.

    By Poisson summation the error is the integrand's Fourier amplitude at 2π, which the nodes cannot show.
    A(π) is the error of every second node, and A(π/2) about that of every fourth. With an analytic integrand
    A falls at least geometrically, so the estimate is the larger of

        A(π) · (A(π) / A(π/2))^trust
        A(0.92 π) · (A(0.92 π) / A(0.76 π))^(4 max(trust, 1))

    with each ratio capped at 1. Exactly geometric decay to 2π has the powers 2 and 6.75, so a `trust` of 1 is
    cautious. The second line catches a small part that decays more slowly.

    `amplitudes` is (..., 4), in the order of `waves`; the result is (...).
    """
    half, quarter, near, before = np.moveaxis(amplitudes + 1e-150, -1, 0)
    error: Floats = np.maximum(
        half * np.minimum(half / quarter, 1) ** trust,
        near * np.minimum(near / before, 1) ** (4 * max(trust, 1)),
    )
    return error


def error_along(values: Floats, axis: int, trust: float = 1.0) -> float:
    """The largest `trapezoid_error` that the step along `axis` causes in any of several lattice sums.

    `values` is (sums, n_1, ..., n_d), the terms of each sum. Each amplitude is the largest over the other
    axes' frequencies, which catches a ridge that runs at a slant.
    """
    parts = np.moveaxis(np.moveaxis(values, axis, -1) @ waves(values.shape[axis]), -1, 0)
    spectrum = parts[:4] + 1j * parts[4:]
    if spectrum.ndim > 2:
        spectrum = np.fft.fftn(spectrum, axes=range(2, spectrum.ndim))
    # A single line has no others to even out a lucky phase, and its nodes are cheap.
    return float(
        trapezoid_error(np.abs(spectrum).reshape(4, -1).max(axis=1), trust if values.ndim > 2 else 0.5)
    )
