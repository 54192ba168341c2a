site_name: pacer
site_dir: build/site
use_directory_urls: false  # so that the site opens from a folder too
theme:
  name: readthedocs
  highlightjs: false  # which it would fetch from elsewhere
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
markdown_extensions:
  - tables
  - toc: {permalink: true}
  - pymdownx.superfences
  - pymdownx.highlight: {noclasses: true}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [tools/agent_signature.py]
            heading_level: 3
            show_labels: false
            show_root_heading: true
            show_source: false
            show_bases: false
            show_if_no_docstring: true
            separate_signature: true
            show_signature_annotations: true
            merge_init_into_class: true
            members_order: source
            line_length: 90
            filters: ["!^_", "!^model_"]
nav:
  - Start:
      - index.md
      - install.md
      - tutorial-live.md
      - tutorial-replay.md
      - pacing.md
      - rules.md
      - symptoms.md
  - In a service:
      - agent.md
      - embedding.md
      - budgets.md
      - groups.md
      - shading.md
      - limits.md
      - batches.md
      - scaling.md
      - sharing.md
      - managing.md
      - serving.md
      - openrtb.md
      - operations.md
      - books.md
  - On a log:
      - replay.md
      - recording.md
      - reading.md
      - formats.md
      - studies.md
      - reports.md
  - Reference:
      - api.md
      - reference.md
      - performance.md
      - guarantees.md
      - forecasts.md
      - protocol.md
      - architecture.md
