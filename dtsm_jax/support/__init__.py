"""What every layer shares: checks of arguments, errors, safe writes, precision, threads and devices."""
