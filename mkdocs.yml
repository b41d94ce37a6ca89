site_name: gpurw
site_description: Exact simulation of quantum circuits, at a cost set by rank-width
site_dir: build/site
strict: true
use_directory_urls: false # so that the built pages open from the disk too
exclude_docs: "*.py"
validation: {omitted_files: warn, absolute_links: warn, unrecognized_links: warn, anchors: warn}
theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]
markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [docs/site/docstrings.py]
            docstring_options: {returns_multiple_items: false, returns_named_value: false}
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            separate_signature: true
            inherited_members: true
            filters: ["!^_", "^__call__$"]
nav:
  - Start: index.md
  - idea.md
  - Tutorials: [tutorials/amplitudes.md, tutorials/energy.md, tutorials/error_correction.md]
  - Guides: [shots.md, noise.md, decoding.md, gradients.md, cuda.md, clusters.md, first_run.md]
  - Reference: [cli.md, python.md, api.md, inputs.md, formats.md]
  - Inside: [method.md, performance.md]
