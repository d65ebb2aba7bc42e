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
  - index.md
  - concepts.md
  - getting-started.md
  - fitting.md
  - fleets.md
  - objectives.md
  - gallery.md
  - policies.md
  - learning.md
  - support.md
  - precision.md
  - writing-a-policy.md
  - rollouts.md
  - scaling.md
  - gradients.md
  - formats.md
  - methods.md
  - interface.md
  - API reference:
      - api/models.md
      - api/bounds.md
      - api/simulation.md
      - api/policies.md
      - api/learning.md
      - api/practice.md
      - api/gradients.md
      - api/plots.md
  - glossary.md
  - performance.md
  - reproduction.md
  - architecture.md
