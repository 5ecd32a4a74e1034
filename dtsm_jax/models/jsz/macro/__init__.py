"""Unspanned macro factors, which add states to the P dynamics."""
