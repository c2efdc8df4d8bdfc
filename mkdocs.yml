site_name: pymc_adaptcal
strict: true
theme: readthedocs
nav:
  - Quick start: index.md
  - Tutorial: tutorial.md
  - Describe the study:
      - Write the model: models.md
      - Allow for model error: model-error.md
      - Calibrate a population: members.md
      - Use several solvers: several-solvers.md
      - Return named outputs: named-outputs.md
      - Return pandas or xarray values: labels.md
      - Use runs that end early: partial-runs.md
      - Use a coarse model or a Jacobian: coarse-and-jacobians.md
      - Calibrate a stochastic simulator: stochastic.md
  - Make the runs:
      - Couple a program: programs.md
      - Keep and reuse runs: store.md
      - Run in parallel: parallel.md
      - Work from the shell: command-line.md
  - Use the result:
      - Sample: sampling.md
      - Read a result: results.md
      - Check it with real runs: verify.md
      - Predict and compare: after-sampling.md
      - Decide: decide.md
  - Reference:
      - Doubts and remarks: diagnostics.md
      - Method: method.md
      - The paper: paper.md
      - Runs needed: benchmarks.md
      - Speed: speed.md
      - Limits: limits.md
      - Glossary: glossary.md
      - API: api.md
      - Contributing: contributing.md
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
