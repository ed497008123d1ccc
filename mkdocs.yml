site_name: cellml-compile
site_description: Compile a CellML model into a fast solver in C
site_dir: build/site
strict: true
exclude_docs: |
  *.py
  __pycache__/
hooks: [docs/example_pages.py]
not_in_nav: /examples/
watch: [cellml_compile, examples]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_section_style: list
            filters: ["!^_", "^__[gs]etitem__$"]
            heading_level: 3
            line_length: 90
            members_order: source
            group_by_category: false
            separate_signature: true
            show_attribute_values: false
            show_bases: false
            show_labels: false
            show_root_heading: true
            show_source: false

nav:
  - Home: index.md
  - installation.md
  - tutorial.md
  - Guides:
      - guides/python.md
      - guides/changing-a-model.md
      - guides/mathematics.md
      - guides/experiments.md
      - guides/clamps.md
      - guides/fitting.md
      - guides/populations.md
      - guides/tissue.md
      - guides/choosing-a-method.md
      - guides/c-programs.md
      - guides/gpus.md
      - guides/python-builds.md
  - Methods:
      - methods/adaptive.md
      - methods/sensitivities.md
      - methods/fixed-steps.md
      - methods/markov-chains.md
      - methods/multirate.md
      - methods/stiffness.md
      - methods/step-check.md
      - methods/many-beats.md
      - methods/tissue.md
  - Reference:
      - reference/python.md
      - reference/command-line.md
      - reference/tissue.md
      - reference/meshes.md
      - reference/c-interface.md
      - reference/cellml.md
      - reference/myokit.md
      - reference/sedml.md
      - reference/files.md
      - measurements.md
      - papers.md
      - bibliography.md
  - Contributing:
      - architecture.md
      - adding-a-method.md
