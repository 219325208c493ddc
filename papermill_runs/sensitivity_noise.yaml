# How do image noise and the number of modes change each measure's sensitivity?
version: 1
notebook: sensitivity
profile: quick
grid:
  noise: [0, 0.02, 0.05]
  n_modes: [5, 9]
