name: radius_sensitivity
replicates: {tiny: 4, default: 100, full: 1000}
assets: 10
window: 120  # months
fresh: {tiny: 5000, default: 20000, full: 100000}  # months on which a portfolio is scored
