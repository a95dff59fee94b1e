name: radius_rates
replicates: {tiny: 10, default: 200, full: 2000}
