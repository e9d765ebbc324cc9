# conda env create -f environment.yml && conda activate streamhhj && pip install .
name: streamhhj
channels:
  - conda-forge
dependencies:
  - python>=3.12
  - fenics-dolfinx=0.11
  - petsc=*=*real*
  - petsc4py
  - mpich
  - c-compiler
  - contourpy>=1.2.1
  - h5py>=3.11
  - lz4>=4.3.3
  - matplotlib-base>=3.9
  - meshio>=5.3.5
  - numpy>=2.0
  - rich>=13.7
  - scipy>=1.15
  - threadpoolctl>=3.5
  - tifffile>=2024.8.30
  - pip
