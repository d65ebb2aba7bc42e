site_name: jaxrb
theme:
  name: readthedocs
  highlightjs: false
validation:
  anchors: warn
  omitted_files: warn
markdown_extensions:
  - tables
  - pymdownx.superfences
  - pymdownx.highlight
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            filters: ["!^_", "!^tree_"]
            separate_signature: true
nav:
  - index.md
  - getting-started.md
  - fitting.md
  - fleets.md
  - objectives.md
  - policies.md
  - precision.md
  - writing-a-policy.md
  - rollouts.md
  - scaling.md
  - gradients.md
  - formats.md
  - methods.md
  - interface.md
  - api.md
  - performance.md
  - reproduction.md
  - architecture.md
