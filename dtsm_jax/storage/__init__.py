"""The file format, and how models and draws are laid out in it."""
