site_name: popledger
site_description: Multiregional demographic accounts that balance, with their life tables and projections
use_directory_urls: false  # so that the site opens from a folder
theme:
  name: readthedocs
  highlightjs: false  # it would be fetched from another site
extra_css: [manual.css]
exclude_docs: "*.py"
hooks: [docs/_hooks.py]
markdown_extensions:
  - toc: { permalink: true }
validation:
  omitted_files: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 2
            show_root_heading: true
            show_source: false
            show_bases: false
            show_if_no_docstring: true
            docstring_section_style: list
            docstring_options: { warn_missing_types: false, warn_unknown_params: true }
            filters: ["!^_", "!^model_config$"]
nav:
  - index.md
  - tutorial.md
  - How to:
      - census.md
      - register.md
      - both.md
      - missing-flows.md
      - real-studies.md
      - reruns.md
      - scheduling.md
      - large-studies.md
      - auditing.md
      - exports.md
      - marital-status.md
  - Reference:
      - study-file.md
      - reading.md
      - commands.md
      - results.md
      - report.md
      - python.md
      - api.md
  - Methods:
      - methods.md
      - estimation.md
      - conversion.md
      - life-tables.md
      - projection.md
      - stable.md
      - subregions.md
      - shrinking.md
      - intervals.md
      - simulated-country.md
  - figures.md
