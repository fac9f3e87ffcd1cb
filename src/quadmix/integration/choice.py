"""Which rule integrates a density."""

from quadmix.integration.modes import find_modes
from quadmix.integration.quadrature.grid import fit_grid
from quadmix.integration.sampling.importance import fit_sample
from quadmix.integration.target import Rule, Target


def grid_suits(dimensions: int, tol: float) -> bool:
    """Whether a grid over this many costly dimensions meets `tol` sooner than a sample does."""
    return dimensions <= 3 or (dimensions == 4 and tol < 0.01) or (dimensions == 5 and tol < 0.002)


def integrate(target: Target, tol: float) -> Rule:
    """Place nodes until the moments of the target's quantities are within `tol` sds."""
    modes = find_modes(target, tol)
    return (fit_grid if grid_suits(len(target.start), tol) else fit_sample)(target, modes, tol)
