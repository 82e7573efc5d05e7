site_name: optax-universal
theme: readthedocs
nav:
  - index.md
  - choosing.md
  - solve.md
  - constraints.md
  - noisy_constraints.md
  - least_squares.md
  - training.md
  - domains.md
  - optax.md
  - drivers.md
  - variance_reduction.md
  - derivatives.md
  - auto.md
  - games.md
  - checkpoints.md
  - scipy.md
  - jaxopt.md
  - Benchmarks:
      - benchmarks/solve.md
      - benchmarks/constraints.md
      - benchmarks/statuses.md
      - benchmarks/rules.md
      - benchmarks/limit.md
      - benchmarks/finite_sums.md
      - benchmarks/noisy.md
      - benchmarks/training.md
      - benchmarks/gradients.md
      - benchmarks/speed.md
      - benchmarks/ablation.md
  - architecture.md
  - api.md
validation:
  omitted_files: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            merge_init_into_class: true
            separate_signature: true
            heading_level: 3
            docstring_section_style: list
            filters: ["!^_"]
            docstring_options:
              returns_multiple_items: false
