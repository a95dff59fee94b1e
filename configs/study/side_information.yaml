name: side_information
replicates: {tiny: 2, default: 20, full: 256}  # random pools of assets
assets: {tiny: 4, default: 10, full: 20}  # at most, in a pool
window: {tiny: 40, default: 252, full: 504}  # rows
rows: {tiny: 3, default: 30, full: 504}  # tested on each pool
validation: {tiny: 0, default: 0, full: 504}  # rows to tune on; 0 keeps the models' defaults
correlation: 0.5  # of the look-ahead signal with the next row's factor returns
common_period: {tiny: false, default: false, full: true}  # false gives each pool rows of its own
