defaults:
  - command
  - study: null
  - data: files
  - _self_

size: default  # or tiny (seconds), full (the paper's size)
out: null  # by default a new folder under runs/
seed: 0

hydra:
  help:
    header: |
      Run one of the papers' studies, and set each of its claims beside what is measured.
      The data keys are for equity_backtest, robust_mean_variance and side_information.
      `rlpo reproduce study=NAME --help` shows a study's own keys. A number replaces the three sizes.

        rlpo reproduce study=calibration study.replicates=100 out=runs/calibration
