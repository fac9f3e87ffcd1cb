"""The scales in a form that depends on no choice of coordinates, as saved fits hold them."""

from typing import NamedTuple

from quadmix.arrays import Floats


class NaturalScales(NamedTuple):
    """N values of all the scales, `Fixed` ones included, in the model's own terms."""

    sds: list[Floats]  # for each term (N, q)
    correlation_roots: list[Floats | None]  # for each term of several effects (N, q, q) Cholesky factors
    # A term with an unknown rho has that of two effects whose correlation is the tanh of its coordinate.
    dispersion: Floats | None  # (N,) sigma or the shape, if there is one
    other_sigmas: Floats | None = None  # (N, G − 1): see `ModelPriors.sigmas`

    @property
    def size(self) -> int:
        """N, if there is any scale."""
        return len(self.sds[0] if self.dispersion is None else self.dispersion)

    def times(self, multipliers: Floats) -> "NaturalScales":
        """N · I values: each one's sds and sigma times each of its multipliers (N, I)."""

        def scaled(sds: Floats) -> Floats:
            return (sds[:, None] * multipliers[:, :, None]).reshape(multipliers.size, -1)

        return NaturalScales(
            [*map(scaled, self.sds)],
            [
                None if root is None else root.repeat(multipliers.shape[1], 0)
                for root in self.correlation_roots
            ],
            None if self.dispersion is None else (self.dispersion[:, None] * multipliers).ravel(),
            None if self.other_sigmas is None else scaled(self.other_sigmas),
        )
