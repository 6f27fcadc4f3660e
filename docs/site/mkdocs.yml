# MkDocs refuses a configuration file that lies directly in the folder of pages, so this one is a level down.
site_name: taylorjax
site_description: Taylor expansions of any JAX function, with error bars.
docs_dir: ..
site_dir: ../../build/site
exclude_docs: |
  site/*
  !site/style.css
hooks: [hooks.py]
watch: [../../README.md, ../../taylorjax]
extra_css: [site/style.css]

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false # so that the site loads nothing from another host
  features: [navigation.sections, navigation.footer, content.code.copy, search.highlight]

markdown_extensions:
  - pymdownx.superfences
  - pymdownx.arithmatex: { generic: true }
  - toc: { permalink: true }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [../..]
          options:
            docstring_style: google
            docstring_options: { returns_multiple_items: false, returns_named_value: false }
            docstring_section_style: list
            heading_level: 2
            inherited_members: true
            members_order: source
            separate_signature: true # formatted by ruff
            show_bases: false
            show_root_heading: true
            show_source: false

nav:
  - Start: [Home: index.md, tutorial.md, idea.md, choosing.md]
  - Expansions: [calibration.md, programs.md, derivatives.md, maps.md, files.md, scale.md]
  - Jobs: [surrogates.md, propagation.md, fitting.md, filtering.md, optimisation.md]
  - Look-up: [flags.md, reference.md, paper.md, benchmarks.md]
  - API: [] # filled by hooks.py
  - Development: [contributing.md, architecture.md]
