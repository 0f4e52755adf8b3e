"""Proofs in ball arithmetic. The solvers only suggest where to look: `checking` trusts none of them."""
