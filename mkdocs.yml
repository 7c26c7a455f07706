site_name: twopart
site_description: Two-part demand, selection and entry-exit models in the style of statsmodels
use_directory_urls: false
theme:
  font: false
  features: [navigation.sections, content.code.copy]
markdown_extensions:
  - tables
  - toc: {permalink: true, toc_depth: 3}
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight
  - pymdownx.superfences
extra_css:
  - https://cdn.jsdelivr.net/npm/katex@0.16.47/dist/katex.min.css
  - assets/manual.css
extra_javascript:
  - https://cdn.jsdelivr.net/npm/katex@0.16.47/dist/katex.min.js
  - assets/math.js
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
            heading_level: 1
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            separate_signature: true
            merge_init_into_class: true
            preload_modules: [twopart]
            extensions: [.ci/docstrings.py]
            inherited_members: true
            members_order: alphabetical
            filters:
              - "!^_"
              # Hooks that statsmodels and the table packages call
              - "!^(initialize|information|hessian_factor|expandparams|reduceparams|nloglike|nloglikeobs)$"
              - "!^(column_facts|default_model_infos)$"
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
      - Data larger than memory: twopart/large.md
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
      - Validation and benchmarks: validation.md
      - Architecture: architecture.md
      - Contributing: contributing.md
      - References: references.md
  - API reference:
      - Index: api.md
      - Every model:
          - Estimates: api/shared/Estimates.md
          - SurveyDesign: api/shared/SurveyDesign.md
          - Prediction: api/shared/Prediction.md
          - Pooled: api/shared/Pooled.md
          - Functions: api/shared/functions.md
      - twopart:
          - TwoPart: api/twopart/TwoPart.md
          - TwoPartResults: api/twopart/TwoPartResults.md
          - Tobit: api/twopart/Tobit.md
          - TobitResults: api/twopart/TobitResults.md
          - OnePart: api/twopart/OnePart.md
          - OnePartResults: api/twopart/OnePartResults.md
          - Tax: api/twopart/Tax.md
          - TaxReform: api/twopart/TaxReform.md
          - RevenueCurve: api/twopart/RevenueCurve.md
          - Diagnostics: api/twopart/Diagnostics.md
          - CalibrationTest: api/twopart/CalibrationTest.md
          - NestedTest: api/twopart/NestedTest.md
          - Functions: api/twopart/functions.md
      - selection:
          - ProbitSelection: api/selection/ProbitSelection.md
          - OrderedProbitSelection: api/selection/OrderedProbitSelection.md
          - Heckman: api/selection/Heckman.md
          - SelectionResults: api/selection/SelectionResults.md
          - TwoStepResults: api/selection/TwoStepResults.md
          - PosteriorResults: api/selection/PosteriorResults.md
          - Priors: api/selection/Priors.md
          - PriceMixture: api/selection/PriceMixture.md
          - RhoProfile: api/selection/RhoProfile.md
          - Sensitivity: api/selection/Sensitivity.md
          - Legalization: api/selection/Legalization.md
          - OffsettingPrice: api/selection/OffsettingPrice.md
          - SimulatedMarket: api/selection/SimulatedMarket.md
          - Functions: api/selection/functions.md
      - counts:
          - EntryExit: api/counts/EntryExit.md
          - EntryExitResults: api/counts/EntryExitResults.md
          - Forecast: api/counts/Forecast.md
          - HeterogeneityTest: api/counts/HeterogeneityTest.md
          - Functions: api/counts/functions.md
