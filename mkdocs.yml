site_name: esoc-jax
site_description: Exact, differentiable projections onto extended second order cones in JAX.
strict: true
use_directory_urls: false
theme:
  name: material
  font: false
  features: [content.code.copy]
nav:
  - Guides:
      - Getting started: index.md
      - Recognizing the cone: modelling.md
      - Layers: layers.md
      - Cones and optimizers: cones.md
      - Solvers: solvers.md
      - CVXPY models: cvxpy.md
  - Reference:
      - API: api.md
      - Numerical contract: contract.md
      - Solver reference: solver-reference.md
      - Optimizer reference: optimizer-reference.md
      - Mathematics: mathematics.md
      - Platforms: platforms.md
      - Performance: performance.md
      - Contributing: contributing.md
validation:
  anchors: warn
markdown_extensions:
  - tables
  - pymdownx.superfences
  - pymdownx.arithmatex:
      generic: true
hooks: [scripts/render_formulas.py]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            show_bases: false
            heading_level: 3
            separate_signature: true
            members_order: source
