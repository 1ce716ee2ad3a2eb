site_name: bundlejax
strict: true
use_directory_urls: false
hooks: [docs/hooks.py]
exclude_docs: hooks.py
extra_css: [tables.css]
validation: {anchors: warn, omitted_files: warn, unrecognized_links: warn}
theme:
  name: material
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy]
markdown_extensions:
  - tables
  - pymdownx.superfences
  - pymdownx.snippets: {base_path: [!relative $config_dir], check_paths: true}
  - pymdownx.arithmatex: {generic: true}
  - toc: {permalink: true}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            heading_level: 3
            inherited_members: true
            filters: ["!^_"]
            show_root_heading: true
            show_root_full_path: false
            show_bases: false
            show_source: false
nav:
  - index.md
  - Tutorials:
      - A cross-section: tutorial.md
      - A panel: tutorial-panel.md
      - Pricing a bundle: tutorial-pricing.md
      - Tables for a journal: tutorial-referee.md
      - from-the-paper.md
      - from-other-packages.md
  - How-to guides: [data.md, demand.md, prices.md, choice-sets.md, surveys.md, inference.md, large-runs.md, jax.md, own-scores.md]
  - Background: [estimators.md, sieve.md, indices.md, methods.md, sieve-evidence.md, replication.md, coverage.md, constants.md, benchmarks.md]
  - Reference: [api.md, reference.md, flags.md, notation.md, architecture.md, CHANGELOG.md]
