name: calibration
replicates: {tiny: 2, default: 200, full: 1000}
fresh: {tiny: 2000, default: 10000, full: 50000}  # months on which a portfolio is scored
