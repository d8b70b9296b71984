"""What the commands of the runtime and of the designer share: flags, and printing."""
