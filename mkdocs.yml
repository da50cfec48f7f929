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
  - Tutorial: index.md
  - A survey file: surveys.md
  - The spec: spec.md
  - Constraints: constraints.md
  - Clusters: clusters.md
  - Products, curves and survival: analysis.md
  - Features together: features.md
  - Choosing an engine: engines.md
  - Inference: inference.md
  - Working with imputed data: changing.md
  - A paper's tables: paper.md
  - Prediction: prediction.md
  - Mediation, reliability and factors: recipes.md
  - Survey designs: designs.md
  - Not missing at random: sensitivity.md
  - Diagnostics: diagnostics.md
  - Reading files: reading.md
  - Exporting: exports.md
  - Saved runs and the command line: files.md
  - Reusing a run: reuse.md
  - Large tables and long runs: scale.md
  - From mice and Stata: migrating.md
  - The method: method.md
  - Benchmarks: benchmarks.md
  - API reference: api.md
  - Architecture: architecture.md
  - Contributing: contributing.md
