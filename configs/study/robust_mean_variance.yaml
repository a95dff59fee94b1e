name: robust_mean_variance
subsets: {tiny: 2, default: 10, full: 100}
assets: {tiny: 5, default: 100, full: 100}  # at most; also 3/4 of the eligible and 5/6 of the window
window: {tiny: 36, default: 120, full: 120}  # months
months: {tiny: 12, default: 204, full: 204}  # tested, at the end of the data; null is all
