name: radius_rates
replicates: {tiny: 8, default: 200, full: 2000}
