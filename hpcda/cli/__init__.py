"""The command line. One module a command: it parses, calls and prints."""
