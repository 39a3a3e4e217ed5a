# Upstream DOLFINx, for macOS, ARM and clusters. See docs/install.md.
#   conda env create -f environment.yml && conda activate spod && pip install --no-deps .
name: spod
channels:
  - conda-forge
dependencies:
  - python>=3.12
  - fenics-dolfinx=0.11
  - petsc=*=real*
  - slepc4py
  - mpich
  - c-compiler
  - python-gmsh>=4.13
  - cyclopts>=4
  - h5py>=3.11
  - jinja2>=3.1
  - matplotlib-base>=3.9
  - meshio>=5.3.5
  - numba>=0.61
  - numpy>=2
  - pydantic>=2.9
  - pytorch-cpu
  - rich>=13
  - scipy>=1.15
  - threadpoolctl>=3.5
  - tomli-w>=1.1
  - pip
  - pip:
      - tntorch>=1.1.2,<1.2
