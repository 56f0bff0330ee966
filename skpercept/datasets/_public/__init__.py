"""Public listening tests: the catalogue of those that can be fetched, and their download."""
