site_name: bqreg
site_description: Bayesian quantile regression for Python
strict: true
use_directory_urls: false

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [navigation.tabs, navigation.footer, content.code.copy, search.highlight]

extra_css: [wide.css]

# On the site, whole docstrings take the place of the reference's tables of members.
hooks: [docs/build_reference.py]
exclude_docs: |
  *.py
  __pycache__/

markdown_extensions:
  - toc: {permalink: true}
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.snippets: {check_paths: true}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_options: {warn_missing_types: false}
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

nav:
  - Home: index.md
  - Guide:
      - guide/fit.md
      - guide/intervals.md
      - guide/surveys.md
      - guide/tests.md
      - guide/predict.md
      - guide/smooths.md
      - guide/groups.md
      - guide/responses.md
      - guide/survival.md
      - guide/effects.md
      - guide/tables.md
      - guide/priors.md
      - guide/comparison.md
      - guide/scikit-learn.md
      - guide/large-data.md
      - guide/other-models.md
      - guide/coming-from.md
  - Examples:
      - Food budgets: examples/engel.md
      - Crash curves: examples/crash_curves.md
      - A centile chart: examples/centile_chart.md
      - A seasonal surface: examples/seasons.md
      - Growth curves: examples/growth.md
      - A wage panel: examples/wage_panel.md
      - Censored hours: examples/censored_hours.md
      - A survival trial: examples/survival_trial.md
      - Extreme heat: examples/extreme_heat.md
      - Class size: examples/class_size.md
      - Farm efficiency: examples/farm_efficiency.md
  - Reference:
      - reference/index.md
      - reference/models.md
      - reference/formulas.md
      - reference/smooths.md
      - reference/priors.md
      - reference/results.md
      - reference/combinations.md
      - reference/single-index.md
      - reference/empirical-likelihood.md
      - reference/multiple-output.md
      - reference/latent-quantiles.md
      - reference/many-fits.md
      - reference/dask.md
      - reference/saving.md
      - reference/errors.md
      - reference/limits.md
      - Data sets: reference/datasets.md
  - Methods:
      - methods/laplace.md
      - methods/samplers.md
      - methods/intervals.md
      - methods/tests.md
      - methods/smooths.md
      - methods/responses.md
      - methods/prediction.md
      - methods/variational-bayes.md
      - methods/large-data.md
      - methods/empirical-likelihood.md
      - methods/multiple-output.md
      - methods/latent-quantiles.md
  - Evidence:
      - evidence/coverage.md
      - evidence/designs.md
      - evidence/stability.md
      - evidence/models.md
      - evidence/speed.md
      - evidence/studies.md
  - Internals:
      - architecture.md
      - kernels.md
