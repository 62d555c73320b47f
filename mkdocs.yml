# The docs site, which `zensical build` makes.
site_name: jilc
site_description: A differentiable simulator and automatic tuner for iterative learning control
use_directory_urls: false # The built site then opens from a folder, with no server.

theme:
  font: false
  features: [navigation.sections, content.code.copy]

nav:
  - index.md
  - auto.md
  - tutorial.md
  - Describe the machine: [plants.md, fitting.md, axes.md, motion.md]
  - Find a learner: [learners.md, tuning.md, families.md, gradients.md]
  - Check it and run it: [certificate.md, studies.md, rig.md, machines.md, export.md]
  - Look up: [cli.md, signals.md, formats.md, reference.md]
  - About: [paper.md, benchmarks.md, development.md]

markdown_extensions:
  - admonition
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true, toc_depth: 3 }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            # `tune` and `compare` get their options when they are imported, so the source alone does not show them.
            force_inspection: true
            extensions: [.ci/reference.py]
            docstring_options: { warn_missing_types: false, warn_unknown_params: false } # Some share an entry.
            docstring_section_style: list
            heading_level: 3
            members_order: source
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false
            merge_init_into_class: true
            filters: ["!^_"]
