"""The command line: each command parses, calls one function of `commands` and prints."""
