site_name: quadmix
site_description: Bayesian multilevel regression and poststratification by exact integration and quadrature
theme:
  name: readthedocs
nav:
  - Home: index.md
  - Using quadmix:
      - Getting started: getting-started.md
      - Formulas: formulas.md
      - Smooth curves: smooths.md
      - Priors: priors.md
      - Effects over time and space: structures.md
      - Data larger than memory: large-data.md
      - Upgrading from 0.1: upgrading.md
      - Poststratification: poststratification.md
      - Plots: plots.md
      - Survey weights: survey-weights.md
      - Census tables: census-tables.md
      - Known totals: known-totals.md
      - Direct estimates: direct-estimates.md
      - Small areas and poverty rates: small-areas.md
      - Yes/no outcomes: binomial.md
      - Counts: counts.md
      - Ratings and scales: ordinal.md
      - Parties and other choices: categorical.md
      - Working with a fit: results.md
      - Comparing models: comparing-models.md
      - Maps and neighbours: maps.md
      - A report for a client: report.md
      - Saved fits: saved-fits.md
      - The command line: command-line.md
      - Coming from lme4 and brms: from-lme4-and-brms.md
  - Why to trust it:
      - The method: method.md
      - Accuracy: accuracy.md
      - Performance: performance.md
      - Limits: limits.md
  - Reference:
      - API: api.md
      - Architecture: architecture.md
validation:
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            docstring_style: numpy
            show_source: false
            show_bases: false
            show_root_heading: true
            members_order: source
            heading_level: 3
