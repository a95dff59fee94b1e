# Shared by every command. Hydra writes nothing itself, so a refused command leaves no trace.
defaults:
  - override /hydra/job_logging: none
  - override /hydra/hydra_logging: none

hydra:
  run:
    dir: .
  sweep:
    dir: runs/sweep_${now:%Y-%m-%d_%H-%M-%S}
    subdir: ${hydra.job.num}
  output_subdir: null
  job:
    chdir: false
  help:
    template: |
      ${hydra.help.header}

      Choices, as group=choice:

      $APP_CONFIG_GROUPS
      Keys and their present values, set as key=value:

      $CONFIG
