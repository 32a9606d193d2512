# `mkdocs build` makes the site in site/, and fails on a broken link. `mkdocs serve` shows it.
site_name: jaxcbm
site_description: A differentiable simulator of cell populations
strict: true
use_directory_urls: false
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
hooks:
  - manual/site.py
watch: [README.md, jaxcbm, manual, notebooks]

theme:
  name: material
  font: false  # the site asks no other host for anything
  palette:
    primary: teal
  features: [navigation.tabs, toc.integrate, navigation.footer, content.code.copy, search.highlight]
extra_css: [style.css]
plugins:
  - search:
      separator: '[\s\-,:!=\[\]()"/]+|\.(?!\d)'
markdown_extensions:
  - attr_list
  - md_in_html
  - tables
  - pymdownx.superfences
  - pymdownx.highlight
  - toc:
      permalink: true
      toc_depth: 2

nav:
  - Home: index.md
  - Tutorials:
      - tutorials/1-first-steps.md
      - tutorials/2-from-a-microscope-table.md
      - tutorials/3-tumor-spheroid.md
      - tutorials/4-calibrating-melanoma.md
      - tutorials/5-forces-from-tracks.md
      - tutorials/6-signalling.md
      - tutorials/7-your-own-potential-rule-and-event.md
      - tutorials/8-four-solvers.md
      - tutorials/9-cell-cycle-phases.md
      - tutorials/10-a-physicell-project.md
      - tutorials/11-from-data-to-a-schedule.md
      - tutorials/12-wedging-from-a-folded-sheet.md
  - Gallery: gallery.md
  - How to:
      - coming-from.md
      - physicell.md
      - Build a model:
          - models.md
          - biology.md
          - life.md
          - substances.md
          - signalling.md
          - epithelia.md
          - extending.md
      - Read, run and measure:
          - reading.md
          - files.md
          - solvers.md
          - measures.md
          - devices.md
          - clusters.md
      - Fit to data:
          - calibration.md
          - measurements.md
          - tracks.md
          - gradients.md
          - populations.md
      - Decide:
          - posteriors.md
          - studies.md
  - Explanations:
      - methods.md
      - melanoma.md
      - oxygen.md
      - scratch.md
      - performance.md
      - paper.md
      - development.md
  - Reference:
      - reference.md
      - reference/running.md
      - reference/cells.md
      - reference/events.md
      - reference/potentials.md
      - reference/solvers.md
      - reference/reading.md
      - reference/results.md
      - reference/fitting.md
      - reference/extending.md
      - reference/commands.md
      - scenario-keys.md
