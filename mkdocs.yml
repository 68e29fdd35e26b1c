site_name: labrig
site_description: Record, reduce and report hydraulics laboratory experiments, with uncertainty
copyright: © the labrig authors, under the MIT licence
strict: true
hooks: [tools/manual/site.py]

theme:
  name: material
  font: false  # the site fetches nothing from the network
  features: [content.code.copy, navigation.footer, search.highlight, toc.integrate]

markdown_extensions:
  - pymdownx.superfences
  - sane_lists
  - toc: { permalink: true, toc_depth: 2 }

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Start: index.md
  - Tutorials:
      - tutorials/spreadsheet.md
      - tutorials/at-the-bench.md
      - tutorials/class.md
  - Experiments:
      - experiments/water-friction.md
      - experiments/air-friction.md
      - experiments/local-loss.md
      - experiments/bernoulli.md
      - experiments/tube-viscosity.md
      - experiments/constant-head.md
      - experiments/drain-down.md
      - experiments/weir.md
      - experiments/flow-meter.md
      - experiments/pitot-traverse.md
      - experiments/jet-impact.md
      - experiments/pump.md
      - experiments/permeameter.md
      - experiments/porous-wall.md
  - Understanding results:
      - glossary.md
      - warnings.md
      - results.md
      - methods.md
      - uncertainty.md
      - reports.md
  - Reading your files:
      - sheets.md
      - recipes.md
      - series.md
      - formulas.md
      - quantities.md
      - sample_runs/README.md
  - Running a lab:
      - planning.md
      - bench.md
      - recording.md
      - rigs.md
      - meters.md
      - drivers.md
      - porous.md
      - CHANGELOG.md
  - Your own experiment:
      - protocols.md
      - protocol-keys.md
      - protocol-figures.md
      - protocol-simulation.md
  - For programmers:
      - python.md
      - session-format.md
      - wire-formats.md
      - bench-routes.md
      - CONTRIBUTING.md
      - architecture.md
      - performance.md
      - NOTICES.md
