"""How the people whom an informative survey missed differ from the population that its weights describe.

If a survey took a tenth of the people, and more of those with high outcomes, the others are lower than the
model says. A respondent who was drawn with the chance π stands for 1/π − 1 of them (Sverchkov and
Pfeffermann's sample-complement distribution).
"""

import numpy as np
import scipy

from quadmix.arrays import Floats
from quadmix.errors import warn
from quadmix.results.prediction.draw_tables import dispersion_draws
from quadmix.results.prediction.newdata import fitted_cells
from quadmix.results.prediction.simulation import Simulation
from quadmix.results.record import Record

_DRAWS = 32  # the shift is a difference of two fits to the same predictors, so their error mostly cancels
_FURTHEST = 10.0  # in spreads of the linear predictor, which is reached if a whole outcome was sampled
_NOTICEABLE = 0.01  # of the population


def unsampled_shift(record: Record, fraction: float) -> float:
    """What to add to the linear predictor of the people outside a survey that took this `fraction` of all.

    With weights w of mean one, π is fraction / w. So it is the shift that best fits the survey's rows under
    the weights w − fraction, less that under w.
    """
    family, rows = record.family, record.rows
    if rows is None or rows.survey_weights is None or rows.y is None or record.weighting is None:
        return 0.0
    if family.by_category == "everything":
        if fraction > _NOTICEABLE and (p := record.weighting.p_value) is not None and p < 0.05:
            warn(
                f"The survey weights matter, and {fraction:.0%} of the census was observed. Those people "
                "count unweighted, and a categorical model cannot offset that among the others, so as much "
                "of the sample's bias returns. Leave out observed=."
            )
        return 0.0
    y, sizes, (predictors, dispersion) = rows.y, family.sizes(rows), _mean_predictors(record)
    spread = record.moments.y_sd or 1.0

    def best(weights: Floats) -> float:
        def loss(shift: float) -> float:
            return -float(
                weights @ family.log_density(y, predictors + spread * shift, sizes, dispersion)[:, 0]
            )

        found = scipy.optimize.minimize_scalar(loss, bounds=(-_FURTHEST, _FURTHEST), options={"xatol": 1e-7})
        return spread * float(found.x)

    return best(np.maximum(rows.survey_weights - fraction, 0.0)) - best(rows.survey_weights)


def _mean_predictors(record: Record) -> tuple[Floats, Floats]:
    """Rough posterior means of the rows' linear predictors and of the dispersion, as a single draw."""
    cells, simulation = fitted_cells(record, None, "observed=")[0], Simulation.random(record, _DRAWS, 0)
    sums = np.zeros((len(cells), *simulation.predictor_axis, 1))
    for block in simulation.cells(cells):
        sums[block.rows] += block.values.sum(axis=-1, keepdims=True)
    return sums / _DRAWS, np.median(dispersion_draws(simulation), axis=0, keepdims=True)
