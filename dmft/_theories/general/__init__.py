"""The theory of any rate and output, with varied parameters and on networks. See docs/general.md.

Read `rest` for the state of one individual, `population` for the averages, the Onsager reaction and the
replicon, and `branches` for the self-consistent equations.
"""
