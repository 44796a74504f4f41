"""Reading the user's files for the command line. Nothing is ever unpickled or silently dropped."""
