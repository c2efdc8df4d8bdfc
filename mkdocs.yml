site_name: pymc_adaptcal
strict: true
theme: readthedocs
nav:
  - Quick start: index.md
  - Tutorials:
      - A whole study in a notebook: tutorials/slab.ipynb
      - From an input deck to a forecast: tutorials/diode.md
      - From a PEST control file to its forecasts: tutorials/freyberg.md
  - Describe the study:
      - Write the model: how-to/models.md
      - Allow for model error: how-to/model-error.md
      - Calibrate a field: how-to/fields.md
      - Calibrate a population: how-to/members.md
      - Use several solvers: how-to/several-solvers.md
      - Return named outputs: how-to/named-outputs.md
      - Return pandas or xarray values: how-to/labels.md
      - Use runs that end early: how-to/partial-runs.md
      - Use a coarse model or a Jacobian: how-to/coarse-and-jacobians.md
      - Calibrate a stochastic simulator: how-to/stochastic.md
  - Make the runs:
      - Couple a program: how-to/programs.md
      - Calibrate a PEST case: how-to/pest.md
      - Couple an FMU, a Dakota driver or a server: how-to/couplings.md
      - Stop and resume: how-to/store.md
      - Reuse old runs: how-to/old-runs.md
      - Make the runs yourself: how-to/ask-and-tell.md
      - Run in parallel: how-to/parallel.md
      - Work from the shell: how-to/command-line.md
  - Use the result:
      - Read a result: how-to/results.md
      - Check it with real runs: how-to/verify.md
      - Forecast: how-to/forecast.md
      - Decide: how-to/decide.md
      - Control the sampler: how-to/sampling.md
  - Reference:
      - API: reference/api.md
      - Doubts and remarks: reference/diagnostics.md
      - Models: reference/models.md
      - Labels: reference/labels.md
      - Programs: reference/programs.md
      - The store: reference/store.md
      - Workers: reference/parallel.md
      - The command line: reference/command-line.md
      - PEST cases: reference/pest.md
      - The sampler: reference/sampling.md
      - Results: reference/results.md
      - Forecasts and model error: reference/forecasts.md
      - Examples: reference/examples.md
      - Benchmarks: reference/benchmarks.md
      - Speed: reference/speed.md
      - Limits: reference/limits.md
      - Glossary: reference/glossary.md
  - Explanation:
      - How it works: explanation/method.md
      - The emulator: explanation/emulator.md
      - How the checks work: explanation/checks.md
      - The paper: explanation/paper.md
  - Contributing: contributing.md
plugins:
  - search
  - mkdocs-jupyter:
      include: ["*.ipynb"]
      cache: false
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
