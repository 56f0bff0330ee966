"""Public listening tests: what is offered, how it is downloaded, and how it is scored."""
