"""From any clip to checked samples."""
