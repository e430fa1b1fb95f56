site_name: zoib_jax
site_description: Bayesian causal mediation analysis for bounded scores with mass at their ends
docs_dir: build/pages # `make docs` copies the pages here
site_dir: build/site
use_directory_urls: false

theme:
  name: readthedocs
  highlightjs: false # the site fetches nothing from elsewhere

extra_css: [docs/site.css]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_options: { warn_missing_types: false }
            filters: ["!^_"]
            heading_level: 3
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

markdown_extensions:
  - tables
  - pymdownx.superfences
  - toc: { permalink: true, toc_depth: 3 }

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Home: README.md
  - Start:
      - docs/tutorial.md
      - docs/concepts.md
      - docs/which-effect.md
      - docs/from-r.md
  - State a model:
      - docs/data.md
      - docs/families.md
      - docs/survival.md
      - docs/groups.md
      - docs/surveys.md
      - docs/measurement.md
      - docs/waves.md
      - docs/missing.md
  - Get results:
      - docs/analyses.md
      - docs/moderation.md
      - docs/checks.md
      - docs/warnings.md
      - docs/reporting.md
      - docs/command-line.md
  - Go further:
      - docs/simulation.md
      - docs/own-models.md
      - docs/performance.md
  - Look up:
      - docs/api.md
      - docs/reference.md
      - docs/method.md
      - docs/file-format.md
      - docs/architecture.md
      - CHANGELOG.md
