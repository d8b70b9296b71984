"""The daemon. docs/daemon.md is its manual, and docs/architecture.md follows a message through it."""
