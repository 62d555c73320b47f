"""`python -m jilc`."""

from jilc.cli.main import main

main()
