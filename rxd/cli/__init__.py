"""The `rxd` command: one module for each subcommand."""
