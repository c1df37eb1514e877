"""Output files: their names, contents and stamps."""
