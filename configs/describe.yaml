defaults:
  - command
  - data: files
  - _self_

out: null  # a CSV file for the returns as they were read
all_assets: false  # list every asset, not only the first 60

hydra:
  help:
    header: |
      Show how a data file is read, and what looks wrong with it.

        rlpo describe data.path=prices.csv out=returns.csv
