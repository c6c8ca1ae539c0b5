site_name: causurv
theme:
  name: readthedocs
  highlightjs: false
extra_css: [tables.css]
nav:
  - index.md
  - tutorial.md
  - Estimators:
      - incidence.md
      - hazard-ratio.md
      - hazard-difference.md
      - mean-count.md
      - strategies.md
      - treatment-timing.md
      - arms-and-populations.md
      - curves.md
  - Using it:
      - first-run.md
      - input.md
      - long-tables.md
      - conditions.md
      - missing-data.md
      - files.md
      - formulas.md
      - limits.md
      - results.md
      - reports.md
      - small-counts.md
      - warnings.md
      - learners.md
      - command-line.md
      - studies.md
      - from-r.md
  - Evidence:
      - validation.md
      - validation-tables.md
      - performance.md
  - Reference:
      - api.md
      - architecture.md
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_options: { warn_unknown_params: false, warn_missing_types: false }
            force_inspection: true
            filters: ["!^_", "!_$", "!_request$", "!_routing$", "!^[gs]et_params$"]
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_bases: false
            show_source: false
