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
            merge_init_into_class: true
            inherited_members: true
            members_order: source
            docstring_section_style: list
            docstring_options:
              returns_multiple_items: false
nav:
  - Start here:
      - index.md
      - concepts.md
      - getting-started.md
      - paper.md
  - Guides for a programme:
      - fitting.md
      - programmes.md
      - fleets.md
      - objectives.md
      - phases.md
      - large-arms.md
      - policies.md
      - learning.md
      - gallery.md
  - Guides for research:
      - precision.md
      - writing-a-policy.md
      - rollouts.md
      - gradients.md
      - training.md
      - scaling.md
      - reproduction.md
  - Reference:
      - interface.md
      - support.md
      - formats.md
      - logs.md
      - methods.md
      - intervals.md
      - devices.md
      - glossary.md
      - performance.md
      - API:
          - api/models.md
          - api/bounds.md
          - api/simulation.md
          - api/policies.md
          - api/learning.md
          - api/practice.md
          - api/gradients.md
          - api/plots.md
      - architecture.md
