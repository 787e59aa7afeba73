site_name: anova-gpu
site_dir: build/site
use_directory_urls: false  # so that it opens from the disk
strict: true
exclude_docs: |
  *.py
  __pycache__/
validation:
  omitted_files: warn
  anchors: warn

theme:
  name: mkdocs
  highlightjs: false  # nothing to fetch
  navigation_depth: 3
markdown_extensions:
  - pymdownx.highlight: {noclasses: true}
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_options: {returns_multiple_items: false, returns_named_value: false}
            docstring_section_style: list
            filters: ["!^_", "^__call__$"]
            inherited_members: true
            members_order: alphabetical
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

nav:
  - index.md
  - Guides: [guides/prices.md, guides/claims.md, guides/forecast.md, guides/simulator.md, guides/large-run.md, guides/network.md]
  - Topics:
      - method.md
      - fitting.md
      - explaining.md
      - scorecards.md
      - gpu.md
      - large-data.md
      - production.md
      - containers.md
      - paper.md
      - from-pyanovaapprox.md
  - Reference:
      - api.md
      - reference/estimators.md
      - reference/scorecards.md
      - reference/sensitivity.md
      - reference/plots.md
      - reference/paper.md
      - reference/torch.md
      - reference/datasets.md
      - command-line.md
      - formats.md
  - Project: [benchmarks.md, architecture.md]
