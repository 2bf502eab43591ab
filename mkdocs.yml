site_name: jaxlsq
site_description: Nonlinear least squares in JAX
theme: readthedocs
nav:
  - Getting started: index.md
  - methods.md
  - constraints.md
  - derivatives.md
  - statistics.md
  - batches.md
  - large.md
  - compiling.md
  - precision.md
  - status.md
  - migrating.md
  - plots.md
  - mathematics.md
  - benchmarks.md
  - api.md
  - architecture.md
validation:
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_source: false
