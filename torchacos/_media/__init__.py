"""Images and videos on disk: listing, reading, naming, writing and batches."""
