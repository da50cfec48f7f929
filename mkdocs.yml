site_name: gerbil
site_description: Fast multiple imputation of mixed-type survey data
use_directory_urls: false
theme:
  name: readthedocs
  highlightjs: false
  navigation_depth: 2
extra_css: [style.css]
validation:
  anchors: warn
  omitted_files: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 3
            inherited_members: true
            show_bases: false
            show_root_heading: true
            show_source: false
nav:
  - Start:
      - Tutorial: index.md
      - Installing: install.md
      - Coming from mice: mice.md
      - Coming from Stata: stata.md
  - Impute:
      - A survey file: surveys.md
      - Clusters and repeated measures: clusters.md
      - Products, curves and survival: analysis.md
      - Totals and other constraints: constraints.md
      - Large tables and long runs: scale.md
      - Checking the imputations: diagnostics.md
      - Not missing at random: sensitivity.md
  - Analyse:
      - Recode, filter and merge: changing.md
      - Fitting and pooling models: inference.md
      - Tables and figures: paper.md
      - Survey designs: designs.md
      - Prediction: prediction.md
      - Mediation, reliability and factors: recipes.md
  - Keep and share:
      - Saved runs and the command line: files.md
      - Exporting: exports.md
      - New rows and scikit-learn: reuse.md
  - Method:
      - The model and its assumptions: method.md
      - Clusters, analyses and constraints: extensions.md
      - Benchmarks: benchmarks.md
  - Reference:
      - Glossary: glossary.md
      - The spec: spec.md
      - Reading files: reading.md
      - Choosing an engine: engines.md
      - Which features combine: features.md
      - API: api.md
  - Develop:
      - Architecture: architecture.md
      - Contributing: contributing.md
