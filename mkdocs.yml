site_name: pymc_adaptcal
strict: true
theme: readthedocs
nav:
  - Quick start: index.md
  - Tutorials:
      - From an input deck to a forecast: tutorials/diode.md
  - Describe the study:
      - Write the model: how-to/models.md
      - Allow for model error: how-to/model-error.md
      - Calibrate a population: how-to/members.md
      - Use several solvers: how-to/several-solvers.md
      - Return named outputs: how-to/named-outputs.md
      - Return pandas or xarray values: how-to/labels.md
      - Use runs that end early: how-to/partial-runs.md
      - Use a coarse model or a Jacobian: how-to/coarse-and-jacobians.md
      - Calibrate a stochastic simulator: how-to/stochastic.md
  - Make the runs:
      - Couple a program: how-to/programs.md
      - Keep and reuse runs: how-to/store.md
      - Run in parallel: how-to/parallel.md
      - Work from the shell: how-to/command-line.md
  - Use the result:
      - Read a result: how-to/results.md
      - Check it with real runs: how-to/verify.md
      - Predict and compare: how-to/after-sampling.md
      - Decide: how-to/decide.md
      - Control the sampler: how-to/sampling.md
  - Reference:
      - API: reference/api.md
      - Doubts and remarks: reference/diagnostics.md
      - Runs needed: reference/benchmarks.md
      - Speed: reference/speed.md
      - Limits: reference/limits.md
      - Glossary: reference/glossary.md
  - Explanation:
      - Method: explanation/method.md
      - The paper: explanation/paper.md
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
