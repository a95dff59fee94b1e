name: high_dimension
replicates: {tiny: 2, default: 60, full: 20}
assets: {tiny: 20, default: 100, full: 100}
window: {tiny: 24, default: 120, full: 120}  # months
months: {tiny: 3, default: 4, full: 228}  # decisions on each market
