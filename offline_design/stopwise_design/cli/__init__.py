"""The subcommands that need the designer."""
