"""All that another version may break: private names of dependencies, and names in old pickles."""
