"""Reading the files that people bring, as a stream of chunks. docs/data.md gives the rules."""
