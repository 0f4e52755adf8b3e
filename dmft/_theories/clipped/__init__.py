"""The family whose individuals rest at a clipped Gaussian, so that every average has a closed form.

`stationary` derives the self-consistent equations and the replicon, and `moments` the averages. `spread`,
`uniform` and `limits` hold the branches. The fast search for fixed points runs from `response_curve` through
`mean_equation` and `search` to `solver`. Equation numbers are those of J. W. Baron, Phys. Rev. E 104, 044309
(2021), whose misprints docs/corrections.md lists.
"""
