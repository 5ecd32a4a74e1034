"""Many fits at once, in processes, on devices or on a cluster."""
