"""Studies that fit any model many times."""
