# The manual's site. `make docs` builds it into build/site, where it also opens without a server.
site_name: hpcda
site_description: Parallel ensemble data assimilation for atmosphere, ocean and carbon-cycle science
site_dir: build/site
strict: true
hooks: [docs/hooks.py]
exclude_docs: |
  *.py
  __pycache__/
not_in_nav: /source/

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  icon: { logo: material/earth }
  features: [content.code.copy, navigation.footer, navigation.sections, navigation.tabs, search.highlight]
  palette:
    - { media: "(prefers-color-scheme: light)", scheme: default, primary: blue grey }
    - { media: "(prefers-color-scheme: dark)", scheme: slate, primary: blue grey }
extra_css: [style.css]
extra:
  polyfills: [iframe-worker.js]

plugins:
  - search
  - offline
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            allow_inspection: false
            docstring_style: numpy
            docstring_section_style: list
            members: false
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
            heading_level: 3

markdown_extensions:
  - def_list
  - tables
  - toc:
      permalink: true
      slugify: !!python/object/apply:pymdownx.slugs.slugify { kwds: { case: lower } }
  - pymdownx.arithmatex: { generic: true }
  - pymdownx.highlight
  - pymdownx.superfences

nav:
  - Home: index.md
  - Tutorials:
      - Analyse a real ensemble: tutorial.md
      - Cycle a filter in a twin: lorenz96.md
      - In a notebook, with xarray: notebook.md
      - A global reanalysis: reanalysis.md
      - From DART, PDAF or EnKF-C: migrating.md
  - How-to:
      - By model:
          - WRF: models/wrf.md
          - FV3: models/fv3.md
          - MPAS: models/mpas.md
          - CAM: models/cam.md
          - GEOS-Chem: models/geos-chem.md
          - MOM6: models/mom6.md
          - NEMO: models/nemo.md
          - ROMS: models/roms.md
          - CICE: models/cice.md
      - Read an ensemble:
          - Members: members.md
          - Grids: grids.md
          - Levels: levels.md
          - Masks and bounds: masks.md
          - netCDF, GRIB and Zarr: formats.md
      - Read observations:
          - Tables and flat files: observations.md
          - Providers' files: providers.md
          - Observed quantities: quantities.md
          - Your own operator: operators.md
          - Quality control: quality.md
      - Cycle your model:
          - A model in Python: coupling.md
          - An external program: external.md
          - Recentring and increments: balance.md
          - Estimate parameters: parameters.md
      - Run experiments:
          - Twin experiments: twins.md
          - Call hpcda from Python: api.md
          - Estimate fluxes: fluxes.md
          - Tune the settings: tuning.md
          - Read a report: reports.md
          - Write your own filter: own-filter.md
      - Work at scale:
          - Run on a cluster: clusters.md
          - Stop and resume: checkpoints.md
          - Files and memory: memory.md
  - Methods:
      - Choosing a method: methods.md
      - π and the local filters: filters.md
      - The Gaussian mixture: mixture.md
      - The filters compared: comparison.md
      - Localization: localization.md
      - Inflation: inflation.md
      - Iterated updates: iterations.md
      - The ensemble smoother: smoother.md
      - The inversion's methods: inversion.md
      - Errors, offsets and positive variables: errors.md
      - Variational and hybrid methods: variational.md
      - The classical methods: classical.md
      - Sensitivity and targeting: sensitivity.md
  - Reference:
      - Commands: commands.md
      - Results: results.md
      - Settings: settings.md
      - Python API: reference.md
      - Glossary: glossary.md
      - Performance: performance.md
      - Architecture: architecture.md
