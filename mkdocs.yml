site_name: jaxeco
theme: readthedocs
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_source: false
            show_root_toc_entry: false
            docstring_options: { warn_unknown_params: false, warn_missing_types: false }
nav:
  - index.md
  - tutorial.md
  - Models: [models.md, switching.md, experiments.md, noise.md, networks.md]
  - Trajectories: [simulating.md, results.md, large-sweeps.md, derivatives.md, sensitivity.md, gpu.md]
  - Dynamics:
      - cycles.md
      - equilibria.md
      - lyapunov.md
      - regimes.md
      - continuation.md
      - two-parameters.md
      - phase-portraits.md
      - singular-limits.md
  - Evolution: [adaptive-dynamics.md, coevolution.md]
  - Data: [data.md, fitting.md, state-space.md, bayesian.md, forecasts.md]
  - Without Python: [command-line.md, configs.md]
  - Gallery:
      - gallery/index.md
      - gallery/piltz2014.md
      - gallery/piltz2016.md
      - gallery/bockelman.md
      - gallery/geritz2007.md
      - gallery/dercole2006.md
      - gallery/chemostat.md
  - Inside: [numerics.md, backends.md, speed.md, architecture.md]
  - api.md
