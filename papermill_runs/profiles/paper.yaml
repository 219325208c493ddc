# The sizes of the papers' experiments.
version: 1
notebooks:
  validation:
    group_sizes: [10, 20, 30, 40, 50]
    displacements: [0, 0.05, 0.1, 0.2, 0.375, 0.5, 0.75, 1, 1.5, 2, 2.5, 3]
    n_instances: 10
