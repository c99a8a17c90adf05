# The experiment of Lim et al. (2020) on the imperfect-model twin: what SPPT and SPDT do to spread and error.
base: ../../cycleda/settings/templates/global-twin.yaml
cycles: 62                  # 13 are the spin-up of 78 h, and 49 are scored
model: {truncation: 21}
ensemble: {size: 10}
analysis: {rtps: 0.95}      # the paper's, and also the best for CTRL
verification: {ensemble_scores: false, forecasts: null}
executor: {kind: inline}

seeds: [1, 2, 3]
variants:
  CTRL: {perturbations.scheme: none}
  SPPT: {perturbations.scheme: sppt}
  SPDT: {perturbations.scheme: spdt}
  SPHT: {perturbations.scheme: spht}
