# The sizes of the papers' experiments.
version: 1
notebooks:
  validation:
    n_registered: 274
    group_sizes: [10, 20, 30, 40, 50]
    displacements: [0, 0.025, 0.05, 0.1, 0.2, 0.375, 0.75, 1, 1.5, 2, 2.5, 3]
    n_instances: 10
  sensitivity:
    n_subjects: 36
    displacements: [0, 0.5, 1, 1.5, 2, 2.5, 3]
    n_instances: 10
    n_samples: 1000
  algorithm_comparison:
    n_subjects: 36
    mdl_stiffness: 1
    n_model_subjects: 104
    mode_counts: [2, 5, 10, 20]
    n_model_samples: 1000
    n_subjects_3d: 0
  mdl_missing_data:
    fractions: [0, 0.3, 0.4, 0.5, 0.6]
    n_trials: 10
    gaps: [0.5, 1, 4, 8]
  metric_study:
    n_subjects: 20
    n_simulations: 20
    voxel_size: 1
    # These give true errors of about 2 mm. They were chosen on one brain, by that alone.
    working_size: 12
    variances: [400, 400, 0.1, 0.1]
    other_working_sizes: [4, 8]
  your_data:
    n_subjects: 36
