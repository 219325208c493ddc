# Small experiments that finish in minutes. Their sizes are the notebooks' own defaults.
version: 1
notebooks: {}
