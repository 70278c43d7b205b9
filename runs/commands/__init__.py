"""One module for each command. They import Mesa and Pyomo only when they run, so that `--help` is quick."""
