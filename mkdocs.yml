site_name: quadmix
site_description: Bayesian multilevel regression and poststratification by exact integration and quadrature
theme:
  name: readthedocs
nav:
  - Home: index.md
  - Tutorials:
      - Getting started: getting-started.md
      - Small areas and poverty rates: small-areas.md
  - How-to guides:
      - Yes/no outcomes: binomial.md
      - Counts: counts.md
      - Ratings and scales: ordinal.md
      - Parties and other choices: categorical.md
      - Smooth curves: smooths.md
      - Effects over time and space: structures.md
      - Survey weights: survey-weights.md
      - Direct estimates: direct-estimates.md
      - Poststratification: poststratification.md
      - Census tables: census-tables.md
      - Known totals: known-totals.md
      - Plots: plots.md
      - Comparing models: comparing-models.md
      - Maps and neighbours: maps.md
      - A report for a client: report.md
      - Data larger than memory: large-data.md
      - Coming from lme4 and brms: from-lme4-and-brms.md
      - Upgrading from 0.1: upgrading.md
  - Reference:
      - Formulas: formulas.md
      - Priors: priors.md
      - Working with a fit: results.md
      - Saved fits: saved-fits.md
      - The command line: command-line.md
      - API: api.md
      - The method: method.md
      - Accuracy: accuracy.md
      - Performance: performance.md
      - Limits: limits.md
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
