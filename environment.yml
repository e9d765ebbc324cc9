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
  - contourpy
  - h5py
  - matplotlib-base
  - meshio
  - numpy>=2
  - scipy
  - threadpoolctl
  - pip
