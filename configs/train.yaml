defaults:
  - command
  - env: default
  - data: files
  - split: holdout
  - policy: dirichlet
  - critic: qr_dqn
  - risk: cvar
  - agent: pathwise
  - _self_
  - experiment: null
  - override hydra/launcher: joblib

seed: 0
device: auto  # or cpu, cuda, mps
run_dir: null  # by default a new folder under runs/
resume: false
evaluate: false  # true goes on to compare the agent with the default baselines
train:
  steps: 1000  # gradient steps per fold
  validate_every: 100
  threads: 1
  fold: null  # train only this walk-forward fold

hydra:
  help:
    header: "rlpo train: train an agent, and choose its best checkpoint on the validation rows."
