name: contraction
replicates: {tiny: 2, default: 20, full: 200}
iterations: {tiny: 12, default: 40, full: 60}
gamma: 0.9
