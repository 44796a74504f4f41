"""The command line. Only `main` loads before the arguments are parsed, and it imports no torch."""
