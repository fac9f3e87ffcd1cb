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
        """The fractional node number of each x."""
        distance = (np.asarray(x)[..., None] - self.centres) / (self.stretch * self.widths)
        index: Floats = self.stretch / self.step * np.arcsinh(distance).sum(axis=-1)
        return index

    def spacing(self, x: Floats) -> Floats:
        """The distance between nodes at each x, which is also their trapezoid weight."""
        rate = 1 / np.hypot(self.widths, (x[..., None] - self.centres) / self.stretch)
        spacing: Floats = self.step / rate.sum(axis=-1)
        return spacing

    def place(self, index: Floats | Ints) -> Floats:
        """The x of each node number."""
        angle = np.clip(index * (self.step / self.stretch / len(self.centres)), -30, 30)
        # Each mode alone would put the node at one of these; together they put it in between.
        alone: Floats = self.centres + self.stretch * self.widths * np.sinh(angle)[:, None]
        if len(self.centres) == 1:
            return alone[:, 0]

        def miss(x: Floats, which: Ints) -> tuple[Floats, Floats]:
            gap = self.index(x) - index[which]
            return gap, -gap * self.spacing(x)

        precision = np.full(len(index), 1e-8 * self.widths.min())
        return solve(miss, alone.mean(axis=1), alone.min(axis=1), alone.max(axis=1), precision)


def sharpness(widths: Floats) -> float:
    """From 0 to 1: how sure it is that the density along an axis is nearly Gaussian.

    Log densities of log scales bend over distances of about one, so a single narrow peak has little skew.
    """
    return min(max(2 - widths[0] / 0.12, 0.0), 1.0) if len(widths) == 1 else 0.0


def waves(length: int) -> Floats:
    """(length, 8) the cosines and then the sines of the frequencies that `trapezoid_error` reads."""
    phase = np.outer(np.arange(length), np.pi * np.array([1.0, 0.5, 0.92, 0.76]))
    return np.hstack([np.cos(phase), np.sin(phase)])


def trapezoid_error(amplitudes: Floats, trust: float = 1.0) -> Floats:
    """The error of a sum over all nodes, from (..., 4) Fourier amplitudes of its terms.

    The error is the amplitude at 2π. That at π is the error of every second node, and that at π/2 of every
    fourth. With an analytic integrand they fall at least geometrically; a `trust` of 2 would take all the
    fall that this predicts. The two frequencies just under π show a small part that falls more slowly.
    """
    half, quarter, near, before = np.moveaxis(amplitudes + 1e-150, -1, 0)
    error: Floats = np.maximum(
        half * np.minimum(half / quarter, 1) ** trust,
        near * np.minimum(near / before, 1) ** (4 * max(trust, 1)),
    )
    return error


def error_along(values: Floats, axis: int, trust: float = 1.0) -> float:
    """The largest error that the step along `axis` gives the sums which the first axis of `values` lists.

    Taking the largest amplitude over the other axes' frequencies catches a ridge that runs at a slant.
    """
    parts = np.moveaxis(np.moveaxis(values, axis, -1) @ waves(values.shape[axis]), -1, 0)
    folded = parts[:4] + 1j * parts[4:]
    if folded.ndim > 2:
        folded = np.fft.fftn(folded, axes=range(2, folded.ndim))
    # A single line has no others to even out a lucky phase, and its nodes are cheap.
    return float(
        trapezoid_error(np.abs(folded).reshape(4, -1).max(axis=1), trust if values.ndim > 2 else 0.5)
    )
