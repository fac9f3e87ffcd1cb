"""Many one-dimensional searches at once: roots of increasing functions, and modes of lines."""

from collections.abc import Callable

import numpy as np

from quadmix.arrays import Floats, Ints

# Of central differences. A second difference then errs by about 1e-7 of the fourth derivative, and rounding
# adds about 1e-9 of the log density.
_STEP = 1e-3
_STENCIL = np.array([-_STEP, 0.0, _STEP])
# A line that is flat at its mode still bends within about this distance, as functions of a log scale do.
WIDEST = 0.6


def solve(
    evaluate: Callable[[Floats, Ints], tuple[Floats, Floats]],
    start: Floats,
    low: Floats,
    high: Floats,
    precision: Floats,
) -> Floats:
    """The root of each of N increasing functions, by Newton-like steps safeguarded with bisection.

    `evaluate(x, which)` gives the values of the functions numbered `which`, and a proposed step for each. A
    step that leaves the bracket [`low`, `high`], or is not under 0.9 of the last, becomes a bisection. A
    search ends with a proposed step under its `precision`, or a bracket that has shrunk to a millionth of
    that or to rounding. All arrays are (N,).
    """
    root, active = start.copy(), np.arange(len(start))
    x, last = start, np.full(len(start), np.inf)
    for _ in range(200):  # only a backstop: 200 bisections would shrink a bracket by 1e60
        value, step = evaluate(x, active)
        low, high = np.where(value < 0, x, low), np.where(value > 0, x, high)
        small = np.abs(step) <= precision
        accepted = small | ((x + step > low) & (x + step < high) & (np.abs(step) < 0.9 * last))
        root[active] = moved = np.where(accepted, x + step, (low + high) / 2)
        going = ~small & (high - low > 1e-6 * precision + 1e-15 * np.abs(moved))
        if not going.any():
            break
        last = np.abs(moved - x)
        active = active[going]
        x, low, high, precision, last = (values[going] for values in (moved, low, high, precision, last))
    return root


def climb(line: Callable[[Floats], Floats], start: Floats, precision: float) -> tuple[Floats, Floats, Floats]:
    """The mode uphill of `start` on each of N lines, by safeguarded Newton steps on central differences.

    `line` maps (N, I) coordinates to log densities, and `precision` is in widths. Returns (N,) each: the
    mode, its width (curvature + WIDEST⁻²)^−½, and the log density there.
    """
    x, low, high, stride = start, np.full(len(start), -np.inf), np.full(len(start), np.inf), 0.5
    for round_ in range(60):
        left, height, right = line(x[:, None] + _STENCIL).T
        slope = (right - left) / (2 * _STEP)
        curvature = np.maximum((2 * height - left - right) / _STEP**2, 0.0)
        step = slope / np.maximum(curvature, 1e-3)  # the floor keeps the step finite on a flat line
        width = 1 / np.sqrt(curvature + WIDEST**-2)
        small = np.abs(step) < np.maximum(precision * width, 1e-9)
        if small.all() or round_ == 59:
            break
        low, high = np.where(slope > 0, x, low), np.where(slope < 0, x, high)
        # On a term −exp(±2x), Newton's step is one half however far the mode is. So a step over 0.3 becomes a
        # stride that grows by half each round, up to 3, until the mode is bracketed.
        long = np.abs(step) > 0.3
        stride = min(1.5 * stride, 3.0)
        moved = x + np.where(long, np.sign(step) * stride, step)
        inside = small | ((moved > low) & (moved < high) & ~(long & np.isfinite(high - low)))
        x = moved
        x[~inside] = (low[~inside] + high[~inside]) / 2
    step = np.where(small, step, 0.0)
    return x + step, width, height + slope * step / 2
