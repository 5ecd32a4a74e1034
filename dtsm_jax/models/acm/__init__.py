"""The regressions of Adrian, Crump and Moench (2013), which the New York Fed publishes."""
