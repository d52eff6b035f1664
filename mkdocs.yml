site_name: torchmetro
site_description: Exact model-X knockoffs on PyTorch
site_dir: build/site
use_directory_urls: false  # so that the built pages can be opened from disk

nav:
  - Overview: index.md
  - Start here:
      - table.md
      - density.md
      - network.md
  - Look up:
      - guarantees.md
      - tests.md
      - missing.md
      - models.md
      - sampling.md
      - files.md
      - devices.md
      - saving.md
      - glossary.md
  - api.md
  - measurements.md
  - contributing.md

theme:
  name: material
  font: false  # no web fonts
  features: [content.code.copy, navigation.sections, navigation.footer]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: google
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

# Under --strict, each of these warnings fails the build.
validation:
  absolute_links: warn
  anchors: warn
  omitted_files: warn
  unrecognized_links: warn
