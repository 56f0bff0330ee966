"""One module for each command. Each defines the function ``command``."""
