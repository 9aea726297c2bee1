site_name: gist_select
site_description: Fast, exact selection of valuable and diverse training subsets
site_dir: build/site
use_directory_urls: false  # So that the site also opens from a folder.
strict: true
hooks: [scripts/_site.py]

theme:
  name: material
  font: false
  palette:
    primary: deep orange
  features: [content.code.copy, navigation.sections, navigation.footer]

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}  # The anchors that GitHub makes.

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            allow_inspection: false
            docstring_options: {warn_missing_types: false}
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

# scripts/_site.py adds the pages of docs/benchmarks/ to Benchmarks.
nav:
  - Start: index.md
  - Examples: examples/README.md
  - Guide:
      - choosing.md
      - sweeps.md
      - own-selectors.md
      - rounds.md
      - labels.md
      - duplicates.md
      - embeddings.md
      - images.md
      - training.md
      - scale.md
      - systems.md
  - Reference:
      - python.md
      - reference.md
      - command-line.md
      - formats.md
      - algorithms.md
  - Benchmarks:
      - benchmarks.md
      - reproductions.md
  - Project:
      - CHANGELOG.md
      - CONTRIBUTING.md
      - architecture.md
