"""Forecasters' expectations, as one more term in the likelihood (after Kim and Orphanides 2012)."""
