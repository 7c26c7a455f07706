site_name: twopart
site_description: Two-part demand, selection and entry-exit models in the style of statsmodels
use_directory_urls: false
theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]
markdown_extensions:
  - tables
  - toc: {permalink: true, toc_depth: 3}
  - pymdownx.highlight
  - pymdownx.superfences
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            docstring_options: {warn_missing_types: false, warn_unknown_params: false}
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            separate_signature: true
            merge_init_into_class: false
            members_order: source
            filters: ["!^_"]
nav:
  - Home: index.md
  - A complete study: study.md
  - Two-part demand:
      - Worked example: twopart/guide.md
      - Choosing an elasticity: twopart/choosing.md
      - Fixed effects: twopart/effects.md
      - Instruments: twopart/instruments.md
      - Hurdles, Tobit and one-part models: twopart/alternatives.md
      - Formulas: twopart/formulas.md
  - Selection:
      - Worked example: selection/guide.md
      - Legalization: selection/legalization.md
      - When assumptions fail: selection/assumptions.md
      - Formulas: selection/formulas.md
  - Entry and exit:
      - Worked example: counts/guide.md
      - Formulas: counts/formulas.md
  - All models:
      - Data: data.md
      - Standard errors: inference.md
      - Surveys and weights: surveys.md
      - Tables and saving: output.md
      - From Stata and R: stata-r.md
      - API reference: api.md
      - Validation and benchmarks: validation.md
      - Architecture: architecture.md
