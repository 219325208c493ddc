# Does the validation depend on the simulated cohort, or on the number of samples?
version: 1
notebook: validation
parameters:
  group_sizes: [10]
grid:
  seed: [0, 1, 2]
  n_samples: [5000, 50000]
