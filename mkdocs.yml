site_name: jaxlsq
site_description: Nonlinear least squares in JAX
theme: readthedocs
nav:
  - Getting started: index.md
  - jax.md
  - Recipes:
      - guide/curve.md
      - guide/spectrum.md
      - guide/files.md
      - guide/volume.md
      - guide/counts.md
      - guide/global.md
      - guide/errors-in-x.md
      - guide/ode.md
      - guide/tied.md
      - guide/complex.md
      - guide/rotation.md
      - guide/design.md
      - guide/training.md
  - Reference:
      - migrating.md
      - search.md
      - models.md
      - arguments.md
      - status.md
      - statistics.md
      - constraints.md
      - methods.md
      - derivatives.md
      - batches.md
      - checkpoints.md
      - large.md
      - compiling.md
      - precision.md
      - plots.md
      - api.md
  - Background:
      - mathematics.md
      - benchmarks.md
      - architecture.md
validation:
  anchors: warn
exclude_docs: "*.py"
