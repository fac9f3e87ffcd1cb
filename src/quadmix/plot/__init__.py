"""Matplotlib pictures of a fit. Each function draws on `ax`, or on a new figure, and returns the axes.

Examples
--------
>>> import quadmix as qm
>>> fit = qm.fit("Reaction ~ Days + (1|Subject)", qm.datasets.load("sleepstudy"))
>>> qm.plot.group_effects(fit, "Subject").get_xlabel()
'1|Subject: mean and 95% interval'
"""

from quadmix.plot.choropleth import choropleth as map
from quadmix.plot.densities import scales
from quadmix.plot.effect_curves import effect
from quadmix.plot.interval_plots import coefficients, group_effects, poststratified
from quadmix.plot.replicated_data import predictive_check

__all__ = ["coefficients", "effect", "group_effects", "map", "poststratified", "predictive_check", "scales"]
