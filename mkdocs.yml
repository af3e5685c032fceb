site_name: torchslice
site_description: Steer whole distributions through given dynamics with sliced optimal transport
strict: true
use_directory_urls: false  # so that site/ can be read with no server
hooks: [.ci/site_pages.py]
watch: [README.md, examples, torchslice]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false  # the default fonts are fetched from Google
  features: [navigation.sections, navigation.footer, content.code.copy]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [.ci/site_docstrings.py]
            filters: ["!^_", "^__call__$", "!^extra_repr$", "!^[gs]et_extra_state$"]
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_root_heading: true
            show_source: false
            show_bases: false
            docstring_section_style: list
            docstring_options: {warn_missing_types: false}

nav:
  - Home: index.md
  - Start:
      - tutorial.md
      - examples.md
      - notation.md
      - upgrading.md
  - Steering:
      - rollouts.md
      - landing.md
      - adaptive.md
      - systems.md
      - nonlinear.md
      - keyframes.md
      - constraints.md
      - flying.md
      - noise.md
      - plot.md
  - Learning:
      - discrepancy.md
      - flow.md
      - training.md
      - devices.md
      - scale.md
  - Files and photographs:
      - cli.md
      - files.md
      - maps.md
      - drones.md
      - color.md
  - The paper's methods:
      - controller.md
      - gaussian.md
      - baselines.md
  - Reference:
      - reference/steering.md
      - reference/distance.md
      - reference/systems.md
      - reference/constraints.md
      - reference/feedback.md
      - reference/flow.md
      - reference/training.md
      - training-runs.md
      - reference/color.md
      - reference/tools.md
  - Results:
      - Steering and matching: results.md
      - Speed and memory: benchmarks.md
      - Plants: plant-results.md
      - Constraints: constraint-results.md
      - Maps: map-results.md
      - Flight: flight-results.md
      - Noise: noise-results.md
      - Flows: flow-results.md
      - Trainers: training-results.md
      - Colour: color-results.md
      - The paper: paper.md
  - Contributing:
      - extending.md
      - development.md
