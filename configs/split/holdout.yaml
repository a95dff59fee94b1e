kind: holdout
test_start: null  # a date; by default the last 30% of the rows are tested
retrain_years: 5  # for walk_forward
validation: 0.25  # share of the rows before the test
gap: null  # rows purged between the parts; by default one holding period
