name: mixture
replicates: {tiny: 3, default: 40, full: 100}
rows: {tiny: 400, default: 1000, full: 1000}
widths: {tiny: 1, default: 4, full: 4}  # how many of the share radii 0, 0.01, 0.02 and 0.03
