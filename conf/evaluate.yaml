defaults:
  - evaluate_schema
  - _self_
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

hydra:
  # mrdyn makes its own run folder and log.
  run: {dir: .}
  output_subdir: null
  job: {chdir: false}
