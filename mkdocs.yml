site_name: torchsphere
site_description: Measure, test and train for spherical symmetry in PyTorch
strict: true
exclude_docs: |
  hooks.py
  __pycache__/
hooks: [docs/hooks.py]
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]
  palette:
    primary: blue

markdown_extensions:
  - tables
  - pymdownx.superfences
  - toc:
      permalink: true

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
            members_order: source
            filters: ["!^_", "!^on_", "!^setup$"]
            docstring_section_style: list
            docstring_options:
              warn_unknown_params: false # arguments that share a description are listed together
              warn_missing_types: false

nav:
  - index.md
  - gallery.md
  - Measuring:
      - guides/module.md
      - guides/compare.md
      - guides/whitening.md
      - guides/untidy-rows.md
  - Testing:
      - guides/testing.md
      - guides/groups.md
      - guides/screen.md
      - guides/scale.md
      - guides/gpu.md
  - Training:
      - guides/training.md
      - guides/lightning.md
      - guides/hugging-face.md
      - guides/large-models.md
  - method.md
  - Evidence:
      - evidence/tests.md
      - evidence/speed.md
      - evidence/compare.md
      - evidence/whitening.md
      - evidence/training.md
      - evidence/reproduction.md
  - Reference:
      - reference/index.md
      - reference/measuring.md
      - reference/testing.md
      - reference/training.md
      - reference/plots.md
      - reference/command-line.md
      - reference/files.md
  - upgrading.md
  - contributing.md
