site_name: palmjax
site_description: Differentiable compressive sensing in JAX
use_directory_urls: false # so that site/index.html works without a server

nav:
  - Home: index.md
  - Reconstruct:
      - images.md
      - instruments.md
      - mri.md
      - calibration.md
      - command-line.md
      - formats.md
  - Pose your own problem:
      - solver.md
      - operators.md
      - migrating.md
  - Learn from examples:
      - learning.md
      - model-card.md
  - Scale up:
      - devices.md
  - Understand and extend:
      - method.md
      - architecture.md
  - Results:
      - benchmarks.md
      - peers.md
      - paper.md
  - API reference:
      - palmjax: api/palmjax.md
      - palmjax.ops: api/ops.md
      - palmjax.fits: api/fits.md
      - palmjax.testing: api/testing.md
      - palmjax.ct: api/ct.md
      - palmjax.mri: api/mri.md
      - palmjax.files: api/files.md
      - palmjax.estimators: api/estimators.md

exclude_docs: "*.py*"

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      slugify: !!python/object/apply:pymdownx.slugs.slugify { kwds: { case: lower } } # as on GitHub

plugins:
  - search
  - include-markdown # the home page is the README
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions:
              - griffe_public_redundant_aliases # the exports of an __init__.pyi
              - docs/api/doctests.py
            filters: ["!^_", "^__call__$", "!^(apply_apart|needs_real|split)$"]
            docstring_section_style: list
            heading_level: 1
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false
