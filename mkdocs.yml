# The settings of the web site. Zensical builds it, and reads MkDocs' format.
site_name: talglm
strict: true
use_directory_urls: false  # so that site/index.html works without a server
exclude_docs: |
  *.py
  __pycache__/
validation: {invalid_links: true, invalid_link_anchors: true}
extra_css: [site.css]

theme:
  font: false
  features: [content.code.copy, navigation.sections]

markdown_extensions:
  - docs.hooks:LikeGitHub
  - pymdownx.highlight: {pygments_lang_class: true}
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
            members: false  # the methods of families, solvers and penalties are private
            members_order: source
            filters: ["!^_"]
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false

nav:
  - Overview: index.md
  - Tutorial: tutorial.md
  - Guides:
      - guides/pricing.md
      - guides/panels.md
      - guides/diagnostics.md
      - guides/many-models.md
      - guides/production.md
      - guides/clusters.md
      - guides/refits.md
      - guides/ecosystem.md
      - upgrading.md
  - Reference:
      - reference/data.md
      - reference/sources.md
      - reference/formulas.md
      - reference/curves.md
      - reference/models.md
      - reference/inference.md
      - reference/rating-table.md
      - reference/sql.md
      - reference/command-line.md
      - reference/model-file.md
      - reference/api.md
  - Methods:
      - methods/one-pass.md
      - methods/solvers.md
      - methods/equations.md
      - methods/performance.md
      - methods/architecture.md
