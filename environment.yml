# conda env create -f environment.yml
name: claimzoo
channels:
  - conda-forge
dependencies:
  - python>=3.12
  - pip
  - pip:
      # The packages and their ranges come from pyproject.toml.
      - --constraint constraints.txt
      - --editable .
