site_name: talglm
strict: true
use_directory_urls: false  # so that site/index.html works without a server
exclude_docs: |
  *.py
  __pycache__/
hooks: [docs/hooks.py]
validation: {omitted_files: warn, unrecognized_links: warn, anchors: warn}

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [docs/hooks.py:PlainDocstrings]
            heading_level: 3
            members_order: source
            filters: ["!^_"]
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false

nav:
  - Overview: index.md
  - tutorial.md
  - Guides:
      - guides/pricing.md
      - guides/panels.md
      - guides/many-models.md
      - guides/diagnostics.md
      - guides/clusters.md
      - guides/ecosystem.md
  - Reference:
      - reference/data.md
      - reference/sources.md
      - reference/formulas.md
      - reference/curves.md
      - reference/models.md
      - reference/inference.md
      - reference/command-line.md
      - reference/model-file.md
      - reference/api.md
  - Methods:
      - methods/one-pass.md
      - methods/solvers.md
      - methods/performance.md
      - methods/architecture.md
      - methods/equations.md
  - upgrading.md
