"""One axis of a grid: even steps in u, mapped so that nodes crowd at the modes and thin out in the tails."""

from dataclasses import dataclass, replace

import numpy as np

from quadmix.arrays import Floats, Ints, Matrix
from quadmix.integration.roots import solve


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


def aliasing(values: Floats, axis: int) -> tuple[float, float]:
    """How far sums over every second and every fourth node along `axis` are from the sum over all.

    These are the Fourier amplitudes at the two frequencies. The first axis of `values` lists the sums.
    Taking the largest over the other axes' frequencies catches a ridge that runs at a slant.
    """
    turns = np.array([1, 1j, -1, -1j])[np.arange(values.shape[axis]) % 4]
    waves = np.moveaxis(values, axis, -1) @ np.column_stack([(turns**2).real, turns.real, turns.imag])
    folded = np.stack([waves[..., 0], waves[..., 1] + 1j * waves[..., 2]])
    if folded.ndim > 2:
        folded = np.fft.fftn(folded, axes=range(2, folded.ndim))
    half, quarter = np.abs(folded).reshape(2, -1).max(axis=1)
    return float(half), float(quarter)


def trapezoid_error(half: float, quarter: float) -> float:
    """The error of the sum over all nodes.

    With an analytic integrand the error falls like exp(−c / step), which predicts half · (half / quarter)².
    Only one power of the ratio is taken, to leave room for a part that converges more slowly.
    """
    return half * min(1.0, half / max(quarter, 1e-300))
