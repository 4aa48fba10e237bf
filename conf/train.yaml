defaults:
  - train_schema
  - _self_
  - experiment: quick
  - cluster: null
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

hydra:
  # mrdyn makes its own run folder and log.
  run: {dir: .}
  output_subdir: null
  job: {chdir: false}
  help:
    template: |
      Train FieldMapNet or the unrolled network, on simulated subjects or on your own raw files.

      experiment=quick            a two-minute run of FieldMapNet on a few simulated subjects (default)
          mrdyn-train
      experiment=paper            the paper's recipe: three-echo labels, MAE, Adam at 1e-4
          mrdyn-train experiment=paper data.files=[sub-01.h5,sub-02.h5]
      experiment=shipped          the recipe of the shipped weights (docs/training.md has its two stages)
          mrdyn-train experiment=shipped_start trainer.devices=4
      experiment=image_loss       adapt the shipped weights through the reconstruction
          mrdyn-train experiment=image_loss
      experiment=self_supervised  adapt them on single-echo k-space alone
          mrdyn-train experiment=self_supervised data.files=[a.h5,b.h5] data.priors=[a0.h5,b0.h5]
      experiment=unrolled         the unrolled network, on undersampled spirals
          mrdyn-train experiment=unrolled

      Add output=FOLDER to choose where results go. The same command resumes an interrupted run.
      Add --multirun cluster=slurm to submit to Slurm, and --cfg job to list every setting.
