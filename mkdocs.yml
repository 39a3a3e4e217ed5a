site_name: spod_fenicsx
theme:
  name: readthedocs
  highlightjs: false
validation:
  omitted_files: warn
  anchors: warn
nav:
  - index.md
  - install.md
  - tutorial.md
  - How to:
      - experiment.md
      - verdict.md
      - controllers.md
      - meshes.md
      - units.md
      - outputs.md
      - equations.md
      - flows.md
      - sensors.md
      - response.md
      - disturbances.md
      - other-solvers.md
      - export.md
      - openfoam.md
      - gymnasium.md
      - clusters.md
      - troubleshooting.md
  - Background:
      - method.md
      - risk.md
      - paper.md
      - benchmarks.md
      - suite.md
  - Reference:
      - commands.md
      - case.md
      - files.md
      - api.md
