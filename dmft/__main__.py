"""`python -m dmft` is the `dmft` command."""

from dmft._cli.main import main

main()
