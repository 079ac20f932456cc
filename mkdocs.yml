# `make docs` builds this site. docs/theme/hooks.py adds the README, the example scripts and the API reference.
site_name: mckendrick
site_description: Age-structured epidemic models, from the equations
copyright: BSD 3-Clause licence. The mckendrick developers.
site_dir: build/site
strict: true
use_directory_urls: false  # so that the pages open from a folder, without a server
exclude_docs: |
  *.py
  __pycache__
hooks: [docs/theme/hooks.py]
extra_css: [theme/style.css]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

# A page that is not listed goes to the end of Guide, or of Methods if its name starts with method_.
nav:
  - Home: index.md
  - Start:
      - install.md
      - tutorial.md
      - migrating.md
  - Guide:
      - language.md
      - strata.md
      - switches.md
      - models.md
      - data.md
      - results.md
      - stability.md
      - fitting.md
      - plots.md
      - sweeps.md
      - cluster.md
      - cli.md
  - Reference:
      - api.md
  - Accuracy and speed:
      - accuracy.md
      - performance.md
      - limits.md
  - Methods:
      - method_steady.md
      - method_spectrum.md
      - method_ode.md
      - method_cells.md
      - method_trajectories.md
      - method_switches.md
  - Development:
      - CONTRIBUTING.md
      - architecture.md

theme:
  name: material
  font: false  # the pages load nothing from another host
  features: [content.code.copy, navigation.footer, navigation.sections, toc.follow]

markdown_extensions:
  - pymdownx.arithmatex: { generic: true, inline_syntax: [dollar], block_syntax: [dollar] }
  - pymdownx.highlight
  - pymdownx.superfences
  - tables
  - toc: { permalink: true }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            docstring_style: numpy
            docstring_section_style: list
            docstring_options: { warn_missing_types: false, warn_unknown_params: false }  # the tests check parameters
            filters: ["!^_"]
            inherited_members: true
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_labels: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
