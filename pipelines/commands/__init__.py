"""The command line: flags in, one call of a workflow, print. Each command's module has a `COMMAND`."""
