site_name: bvarjax
site_description: Large Bayesian vector autoregressions in Python
use_directory_urls: false # So that the site also works when it is opened from a folder.

theme:
  name: material
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy]

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            show_bases: false
            show_root_full_path: false
            docstring_section_style: list
            members_order: source
            separate_signature: true
            filters: ["!^_"]
            docstring_options: { warn_unknown_params: false, warn_missing_types: false }

hooks: [docs/reference.py]
exclude_docs: |
  reference.py
  __pycache__/

nav:
  - Start here:
      - Home: index.md
      - tutorial.md
      - terms.md
  - Everyday use:
      - data.md
      - layouts.md
      - recommended.md
      - fits.md
      - units.md
      - scenarios.md
      - mixed-frequency.md
      - command-line.md
      - report.md
      - missing-and-exogenous.md
      - structural.md
      - restrictions.md
      - structural-reports.md
      - backtests.md
      - nowcast-backtests.md
      - pools.md
  - Other models:
      - models.md
      - conjugate.md
      - variational.md
  - Large jobs:
      - long-runs.md
      - devices.md
  - Extending:
      - jax.md
      - new-prior.md
      - new-covariance.md
  - Evidence:
      - checks.md
      - replications.md
      - performance.md
      - sampler.md
  - Reference:
      - reference.md
      - citing.md
      - architecture.md
      - contributing.md
