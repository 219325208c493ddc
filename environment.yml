# conda env create -f environment.yml
name: regeval
channels:
  - conda-forge
dependencies:
  - python>=3.11
  - contourpy>=1.2
  - dask>=2025.1
  - distributed>=2025.1
  - filelock>=3.16
  - h5netcdf>=1.4
  - h5py>=3.11
  - imagecodecs>=2024.6
  - ipykernel>=6.29
  - ipywidgets>=8.1
  - jinja2>=3.1
  - jsonschema>=4.23
  - latex2mathml>=3.77
  - lazy-loader>=0.4
  - matplotlib>=3.9
  - nbconvert>=7.16
  - nibabel>=5.3
  - numba>=0.61
  - numpy>=2.0
  - pandas>=2.2
  - papermill>=2.6
  - pillow>=11.0
  - pooch>=1.8
  - pydicom>=3.0
  - pyyaml>=6.0
  - scipy>=1.14
  - simpleitk>=2.4
  - threadpoolctl>=3.5
  - tifffile>=2024.8
  - tqdm>=4.66
  - xarray>=2025.11
  - jupyterlab>=4.2
  - pip
  - pip:
      - -e .
