"""The background of a video, and what moves before it."""
