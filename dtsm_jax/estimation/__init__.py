"""The calls that estimate a model."""
