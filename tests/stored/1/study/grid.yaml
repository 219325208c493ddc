version: 1
notebook: mine.ipynb
parameters:
  seed: 3
grid:
  size: [1, 2]
