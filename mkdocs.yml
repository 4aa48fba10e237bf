site_name: mrdyn
strict: true
hooks: [docs/hooks.py]
exclude_docs: "*.py*"
theme: readthedocs
validation:
  links: {anchors: warn}
  nav: {omitted_files: warn}
nav:
  - index.md
  - Guides: [images.md, correcting.md, protocols.md, bad-days.md, training.md, evaluation.md, differentiating.md, operators.md]
  - Methods: [fieldmapnet.md, tracking.md, nmapping.md, reconstruction.md, penalties.md, epi.md]
  - Look-up: [glossary.md, conventions.md, data.md, outputs.md, settings.md, pipelines.md, performance.md, comparison.md, upgrading.md, architecture.md]
  - API: [api.md, reference.md]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_source: false
            separate_signature: true
            merge_init_into_class: true
            show_root_heading: true
            filters: ["!^_", "!^extra_repr$"]
            docstring_options: {warn_missing_types: false, warn_unknown_params: false}
