site_name: pymc_adaptcal
strict: true
theme: readthedocs
nav:
  - Quick start: index.md
  - How to:
      - Write the model: models.md
      - Couple a program: programs.md
      - Keep and reuse runs: store.md
      - Run in parallel: parallel.md
      - Predict and compare: after-sampling.md
  - Read a result: results.md
  - Method: method.md
  - The paper: paper.md
  - Runs needed: benchmarks.md
  - Speed: speed.md
  - Limits: limits.md
  - API: api.md
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_options: {warn_missing_types: false, warn_unknown_params: false}
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            heading_level: 3
            filters: ["!^_"]
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
