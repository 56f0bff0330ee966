"""Finding where a test lies on its reference's timeline."""
